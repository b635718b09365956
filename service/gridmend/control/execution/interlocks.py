"""The last check before a command leaves. It uses the live state, and not the solver's.

A new interlock goes in one of three places. One on a single device, such as a tag, goes in
`model.switches`. One on an area goes in `model.constraints`. The planner sees both of those, and
plans round them. One that depends on the step itself goes in `check_next_step`, below.
"""

import math
from collections.abc import Sequence, Set
from dataclasses import replace

from gridmend.checks.checker import (
    Operation,
    UnsafeError,
    check_dispatch,
    check_plan,
    check_step,
    judge,
)
from gridmend.checks.limits import feeding_strict_violations, with_limits
from gridmend.checks.radiality import missing_phases
from gridmend.checks.verdict import against
from gridmend.control.execution.steps import as_operation
from gridmend.control.execution.synchronising import can_join, is_join
from gridmend.control.model.buffers import fed_from_behind
from gridmend.control.site import Site
from gridmend.control.wording import in_words
from gridmend.network.curtailment import curtail
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend.network.topology import reach, trace
from gridmend_contracts.messages import StepProgress


class TooSoonError(UnsafeError):
    """The step is safe once the taps and the capacitors have settled, and not before."""


def permitted(site: Site, relieving: bool = False, free: Set[str] = frozenset()) -> Situation:
    """Returns the live situation, without the switching that the settings rule out.

    The loads in `free` are taken to have no limit. A plan that is `relieving` an overload may
    switch more than any other.
    """
    model, incident = site.model, site.state.incident
    limits_kw = {load: kw for load, kw in site.loads.limits_kw().items() if load not in free}
    situation = curtail(site.grid, model.unlimited, limits_kw) if free else model.situation
    if site.state.as_found.excess and not relieving:
        feeding = feeding_strict_violations(site.grid, site.state.as_found.excess, model.verdict)
        situation = replace(situation, operable=situation.operable & ~feeding)
    if site.policy.interrupt_healthy or incident is None:
        return situation
    grid, kept = site.grid, model.tree.live
    if relieving:  # Customers who were restored from another feeder may be dropped again.
        normal = grid.closed_but(incident.normal_open)
        kept = reach(grid.graph, situation.closed & normal, grid.sources & kept)
    feeding = situation.closed & kept[grid.ends[0]] & kept[grid.ends[1]]
    feeding[[k for k in model.isolating if grid.starts[k]]] = False  # That drops nobody.
    return replace(situation, operable=situation.operable & ~feeding)


def check_next_step(site: Site, steps: Sequence[StepProgress], relieving: bool) -> tuple[str, ...]:
    """Checks the first of these steps, and returns the nodes that it energises.

    Raises `UnsafeError` if the step may not be taken.

    Isolation is checked a step at a time, so that it never waits. Otherwise all that remains of
    the plan must pass, so that no customer is dropped for a transfer that cannot be finished.
    While taps are on the move, it must pass both from where they are and from where they will be.
    """
    grid, model = site.grid, site.model
    if steps[0].load:
        check_all_steps(site, steps, relieving)
        return ()
    situation = _with_ranges_that_apply(site, permitted(site, relieving), steps[0])
    first = as_operation(grid, steps[0])
    if interlock := site.switches.interlock(name := steps[0].device):
        raise UnsafeError(f"{name} may not be operated: {in_words(interlock)}")
    live_grid = _with_limits_for(site, model.live_grid, steps[0])
    before = model.verdict if live_grid is model.live_grid else against(live_grid, model.verdict)
    if live_grid.pool and first.close and not is_join(site, first):
        pool = site.fleet.joining(live_grid.pool, model.tree, first.edge)
        live_grid = replace(live_grid, pool=pool)
    if before.settle_s and steps[0].purpose == "return" and not _has_begun(site):
        raise TooSoonError("the way back begins once the taps have settled")
    after = check_step(live_grid, situation, before, first)
    if steps[0].purpose != "isolate":
        check_all_steps(site, steps, relieving)
    # Neither isolation nor shedding may wait for set-points that are in doubt.
    if first.close or not (relieving or steps[0].purpose == "isolate"):
        _check_set_points(site, live_grid, situation, first)
    if (
        before.settle_s
        and steps[0].purpose != "isolate"
        and model.tree.live[grid.ends[:, first.edge]].any()
    ):
        try:
            check_all_steps(site, steps, relieving, at_once=True)
        except UnsafeError as error:
            raise TooSoonError(str(error)) from None
    if not first.close:
        return ()
    _check_doubtful(site, first.edge, joins=len(after.tree.chords) - len(model.tree.chords))
    _check_buffers(site, live_grid, situation, first)
    return grid.names(after.tree.live & ~model.tree.live)


def check_all_steps(
    site: Site, steps: Sequence[StepProgress], relieving: bool, at_once: bool = False
) -> None:
    """Raises `UnsafeError` unless every state on the way is safe, at heavy and at light load.

    With `at_once`, the first step is taken before the taps have settled.
    """
    as_it_is = permitted(site, relieving)
    unlimited = permitted(site, relieving, site.loads.limits_kw().keys())
    situations = [_with_ranges_that_apply(site, each, steps[-1]) for each in (as_it_is, unlimited)]
    _check_course(site, steps, at_once, *situations)
    if site.model.light_kva is not None:
        _check_course(
            site, steps, at_once, *(site.model.at_light_load(each) for each in situations)
        )


def _check_course(
    site: Site,
    steps: Sequence[StepProgress],
    at_once: bool,
    situation: Situation,
    unlimited: Situation,
) -> None:
    """Runs the checker over the steps, for one case of load."""
    grid, limits_kw = _with_limits_for(site, site.model.grid, steps[-1]), site.loads.limits_kw()
    state = judge(grid, situation, situation.closed)
    if at_once:
        state = replace(state, positions=site.model.positions)
    if not any(step.load for step in steps):
        check_plan(grid, situation, [as_operation(grid, step) for step in steps], state)
        return
    for step in steps:
        if step.load is None:
            state = check_step(grid, situation, state, as_operation(grid, step))
            continue
        limits_kw[step.load] = math.inf if step.p_kw is None else step.p_kw
        situation = curtail(grid, unlimited, limits_kw)
        state = check_dispatch(grid, situation, state)
    check_plan(grid, replace(situation, closed=state.closed), [], state)


def _has_begun(site: Site) -> bool:
    plan = site.state.planning.plan
    return plan is not None and any(step.state != "waiting" for step in plan.steps)


def _with_limits_for(site: Site, grid: Grid, step: StepProgress) -> Grid:
    """Returns the grid with the limits for this step. Only a restoration has emergency limits."""
    if step.purpose in ("isolate", "restore"):
        return grid
    return with_limits(grid, site.state.as_found.excess or {}, restoring=False)


def _with_ranges_that_apply(site: Site, situation: Situation, step: StepProgress) -> Situation:
    """Returns the situation to judge a step in, with or without the demands' ranges.

    No worst case holds up isolation, the return to normal, or a plan that accepts a stated risk.
    """
    result = site.state.planning.plan.result if site.state.planning.plan else None
    by_chance = result is not None and result.method is not None and result.method.chance
    return situation.nominal if by_chance or step.purpose in ("isolate", "return") else situation


def _check_set_points(site: Site, grid: Grid, situation: Situation, step: Operation) -> None:
    """Checks the step with the set-points in force, and with unconfirmed ones that may be."""
    if grid.pool is None:
        return
    if is_join(site, step) and not can_join(site, step, grid.pool.set_pu):
        name = grid.switch_at[step.edge]
        raise UnsafeError(f"closing {name} would break a limit with the set-points in force")
    fleet = site.fleet
    for sources in fleet.unconfirmed(site.model.tree):
        obeyed = replace(grid, pool=fleet.as_told(grid.pool, sources))
        check_step(obeyed, situation, judge(obeyed, situation, situation.closed), step)


def _check_doubtful(site: Site, edge: int, joins: int) -> None:
    """Checks that a close does no harm even if every switch in doubt is really closed.

    `joins` counts the loops that the close is meant to make.
    """
    grid, model = site.grid, site.model
    if not model.maybe_closed.any():
        return
    closed, roots = model.situation.closed | model.maybe_closed, grid.sources & model.tree.live
    before = trace(grid.graph, closed, roots)
    closed[edge] = True
    after = trace(grid.graph, closed, roots)
    exposed = after.live & ~before.live & model.situation.forbidden & ~model.buffers
    unphased = len(missing_phases(grid, after)) > len(missing_phases(grid, before))
    unsound = unphased or (fed_from_behind(grid, after) & model.buffers & ~before.live).any()
    if len(after.chords) > len(before.chords) + joins or exposed.any() or unsound:
        raise UnsafeError(f"closing {grid.switch_at[edge]} relies on a switch not known to be open")


def _check_buffers(site: Site, grid: Grid, situation: Situation, step: Operation) -> None:
    """Checks the limits in each buffer zone, in case the switch in doubt is feeding it."""
    model = site.model
    feeding = model.maybe_closed & model.buffers[grid.ends].any(axis=0)
    if not feeding.any():
        return
    supposed = replace(
        situation,
        closed=situation.closed | feeding,
        forbidden=situation.forbidden & ~model.buffers,
        power_pu=grid.node_power_pu(situation.demands(grid)),
    )
    if not (before := judge(grid, supposed, supposed.closed)).defects:
        check_step(grid, supposed, before, step)
