"""Builds the figures and warnings that a plan reports for each island."""

import numpy as np

from gridmend.network.jit import Floats, Mask
from gridmend.network.model import Grid
from gridmend.planning.methods.island_sdp.fixing import close_levels, criterion_holds
from gridmend.planning.methods.island_sdp.loads import Choice
from gridmend.planning.methods.island_sdp.solution import outputs_kva, phasors_pu, rank_ratio
from gridmend.planning.methods.island_sdp.tree import Layout
from gridmend_contracts.plan import IslandSolve, Output


def describe(
    grid: Grid, layout: Layout, choice: Choice, served: Mask, flow: Floats | None
) -> IslandSolve:
    """Returns one island's entry in the plan's `method.islands`.

    `served` marks the loads that the checker accepted. `flow` is the optimal power flow's solution
    for them, if there is one.
    """
    assert grid.pool is not None
    model, relaxed = choice.model, choice.relaxation is not None
    unswitched = (
        grid.weighted_load[layout.tree.live].sum()
        - grid.weighted_load[grid.ends[1, layout.loads]].sum()
    )
    dropped = layout.loads[choice.rounds[-1].served & ~served]
    # Fixing loads on between rounds keeps the optimum only if the priority levels are far apart.
    sound = len(choice.rounds) == 1 or not _close_levels(grid, layout)
    optimal = sound and criterion_holds(choice.rounds) and not len(dropped)
    report = IslandSolve(
        reference=grid.source_at(layout.start),
        solver=choice.relaxation.solver if choice.relaxation else "HIGHS",
        objectives=tuple(unswitched + one.relaxed_objective for one in choice.rounds),
        criterion_holds=optimal if relaxed else None,
        dropped=tuple(grid.switch_at[k] for k in dropped.tolist()),
    )
    if flow is None:
        return report
    v_pu = abs(phasors_pu(model, flow))
    sizes = np.concatenate([v_pu[node, own] for node, own in model.physics.slots.items()])
    names = [grid.demand_names[d].removeprefix("source:") for d in grid.pool.demand.tolist()]
    outputs = {
        names[unit]: Output(p_kw=kva.real, q_kvar=kva.imag)
        for unit, kva in outputs_kva(model, flow).items()
    }
    return report.model_copy(
        update={
            "rank_ratio": rank_ratio(model, flow),
            "outputs": outputs,
            "v_range_pu": (float(sizes.min()), float(sizes.max())),
        }
    )


def priority_warnings(grid: Grid, layout: Layout) -> list[str]:
    """Returns a warning if the loads' weights are too close for the rounding rule to be optimal."""
    levels = _close_levels(grid, layout)
    if not levels:
        return []
    if grid.counts_loads:
        listed = ", ".join(f"{level:g}" for level in levels)
        cause = f"priority {listed} is too close to those below"
    else:
        cause = "the loads' weights, priority times kW, are too close"
    return [f"{cause}, so better loads may be missed"]


def _close_levels(grid: Grid, layout: Layout) -> list[float]:
    nodes = grid.ends[1, layout.loads]
    nodes = nodes[grid.weighted_load[nodes] > 0]
    return close_levels(grid.weighted_load[nodes], grid.load_kw[nodes])
