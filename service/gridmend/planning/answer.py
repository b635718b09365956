"""A checked order of steps, as the plan that users see."""

import math
from collections.abc import Sequence

from gridmend.grid.checker import Operation, Verdict, violations
from gridmend.grid.model import Grid
from gridmend.grid.topology import nearest_above
from gridmend_contracts import Plan, Step
from gridmend_contracts.plan import Island, Output

_LISTED_VIOLATIONS = 20


def as_plan(grid: Grid, steps: Sequence[Operation], end: Verdict, bound: float) -> Plan:
    assert end.flow is not None
    live = end.tree.live
    objective = float(grid.worth[live].sum())
    switching = tuple(
        Step(switch=grid.switch_at[step.edge], action="close" if step.close else "open")
        for step in steps
        if not grid.starts[step.edge]
    )
    return Plan(
        open=grid.open_switches(end.closed | grid.starts),
        steps=switching,
        served_kw=grid.load_kw[live].sum(),
        loss_kw=end.flow.loss_kw,
        operations=len(switching),
        objective=objective,
        bound=max(bound, objective),
        proven=objective >= bound or math.isclose(objective, bound, rel_tol=1e-10),
        solve_ms=0,
        violations=violations(grid, end, _LISTED_VIOLATIONS),
        islands=_islands(grid, steps, end),
    )


def _islands(grid: Grid, steps: Sequence[Operation], end: Verdict) -> tuple[Island, ...]:
    if grid.pool is None or end.flow is None or end.flow.output_kva is None:
        return ()
    root_of = nearest_above(end.tree, grid.sources)
    units = list(zip(grid.pool.demand.tolist(), end.flow.output_kva.tolist(), strict=True))
    return tuple(
        Island(
            reference=grid.switch_at[step.edge],
            after_steps=sum(not grid.starts[earlier.edge] for earlier in steps[:at]),
            served_kw=grid.load_kw[root_of == grid.ends[0, step.edge]].sum(),
            outputs={
                grid.demand_names[d].removeprefix("source:"): Output(p_kw=kva.real, q_kvar=kva.imag)
                for d, kva in units
                if root_of[grid.demand_node[d]] == grid.ends[0, step.edge]
            },
        )
        for at, step in enumerate(steps)
        if grid.starts[step.edge] and step.close
    )
