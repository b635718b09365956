"""Converts a checked sequence of steps into the `Plan` that users see."""

from collections.abc import Sequence

from gridmend.checks.allowances import allowances_used, remaining_violations
from gridmend.checks.checker import Operation, Verdict, paralleled
from gridmend.network.model import Grid
from gridmend.network.topology import nearest_above, trace
from gridmend.planning.objectives import cost, served_weighted_load
from gridmend_contracts import Plan, Step
from gridmend_contracts.plan import Island, Objective, Output, SourceAction, SourceStep

_LISTED_VIOLATIONS = 20


def as_plan(
    grid: Grid, steps: Sequence[Operation], end: Verdict, bound: float, goal: Objective = "restore"
) -> Plan:
    """Builds the `Plan` for some checked steps, whose final state has the verdict `end`.

    `bound` is an upper bound on the weighted load that any plan serves. If the goal is not
    restoration, the plan gets the trivial lower bound of zero on its cost instead.
    """
    assert end.flow is not None
    live = end.tree.live
    if goal == "restore":
        objective = served_weighted_load(grid, end)
    else:
        objective, bound = cost(grid, end, goal), 0.0
    switching = tuple(
        Step(switch=grid.switch_at[step.edge], action="close" if step.close else "open")
        for step in steps
        if not grid.starts[step.edge]
    )
    taps, capacitors = grid.controls.named(end.positions)
    return Plan(
        open=grid.open_switches(end.closed | grid.starts),
        steps=switching,
        served_kw=grid.load_kw[live].sum(),
        loss_kw=end.flow.loss_kw,
        operations=len(switching),
        goal=goal,
        objective=objective,
        bound=bound,
        proven=False,
        solve_ms=0,
        violations=remaining_violations(grid, end, _LISTED_VIOLATIONS),
        leans_on=allowances_used(grid, end),
        taps=taps,
        capacitors=capacitors,
        source_steps=_source_steps(grid, steps, end),
        islands=_islands(grid, end),
    ).with_bound(bound)


def _source_steps(grid: Grid, steps: Sequence[Operation], end: Verdict) -> tuple[SourceStep, ...]:
    """Returns the steps that start a generator, stop it, or change it to grid-following."""
    found, closed = [], end.closed.copy()
    for at, (edge, close) in reversed(list(enumerate(steps))):
        closed[edge] = not close
        if grid.starts[edge]:
            joined = edge in paralleled(grid, trace(grid.graph, closed, grid.sources))
            action: SourceAction = "start" if close else "follow" if joined else "stop"
            before = sum(not grid.starts[earlier.edge] for earlier in steps[:at])
            found.append(SourceStep(source=grid.source_at(edge), action=action, after_steps=before))
    return tuple(reversed(found))


def _islands(grid: Grid, end: Verdict) -> tuple[Island, ...]:
    """Describes each island in the final state: its reference, load and generator outputs."""
    if grid.pool is None or end.flow is None or end.flow.output_kva is None:
        return ()
    root_of = nearest_above(end.tree, grid.sources)
    units = list(zip(grid.pool.demand.tolist(), end.flow.output_kva.tolist(), strict=True))
    return tuple(
        Island(
            reference=grid.source_at(start),
            served_kw=grid.load_kw[root_of == grid.ends[0, start]].sum(),
            outputs={
                grid.demand_names[d].removeprefix("source:"): Output(p_kw=kva.real, q_kvar=kva.imag)
                for d, kva in units
                if root_of[grid.demand_node[d]] == grid.ends[0, start]
            },
        )
        for start in (end.closed & grid.starts).nonzero()[0].tolist()
    )
