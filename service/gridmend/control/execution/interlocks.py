"""The last check before a command leaves. It uses the live state, and not the solver's.

The planner plans round the interlocks on devices (`model.switches`) and on areas
(`model.constraints`). It cannot see the checks that are only here. If one of those stops a step, a
new plan is made, and after three refusals the plan is blocked.
"""

from collections.abc import Sequence, Set
from dataclasses import replace

from gridmend.checks.checker import (
    Operation,
    UnsafeError,
    Verdict,
    check_dispatch,
    check_plan,
    check_step,
    judge,
)
from gridmend.checks.limits import feeding_strict_violations
from gridmend.checks.radiality import missing_phases
from gridmend.checks.verdict import against
from gridmend.control.execution.steps import as_operation, is_switching
from gridmend.control.execution.synchronising import can_join, is_join
from gridmend.control.model.buffers import fed_from_behind
from gridmend.control.model.live import LiveModel
from gridmend.control.site import Site
from gridmend.control.telemetry.loads import ceiling_kw
from gridmend.control.wording import in_words
from gridmend.network.curtailment import curtail
from gridmend.network.model import Grid
from gridmend.network.setting_groups import group_changes
from gridmend.network.situation import Situation
from gridmend.network.topology import reach, trace
from gridmend_contracts.messages import StepProgress


class TooSoonError(UnsafeError):
    """The step is safe once the taps and the capacitors have settled, and not before."""


def permitted(
    site: Site,
    model: LiveModel,
    relieving: bool = False,
    free: Set[str] = frozenset(),
    returning: bool = False,
) -> Situation:
    """Returns the live situation, without the switching that the settings rule out.

    The loads in `free` are taken to have no limit. A plan that is `relieving` an overload may
    switch more than any other. One that is `returning` to normal may transfer customers who must
    not be interrupted, if it does so through a parallel.
    """
    incident = site.state.incident
    limits_kw = {load: kw for load, kw in site.loads.limits_kw().items() if load not in free}
    situation = curtail(site.grid, model.unlimited, limits_kw) if free else model.situation
    if site.state.as_found.excess and not relieving:
        feeding = feeding_strict_violations(site.grid, site.state.as_found.excess, model.verdict)
        situation = replace(situation, operable=situation.operable & ~feeding)
    if site.policy.interrupt_healthy or incident is None:
        return situation
    grid, kept = site.grid, model.tree.live
    if returning and grid.parallel_s.any():
        return replace(situation, kept_live=kept)
    if relieving:  # Customers who were restored from another feeder may be dropped again.
        normal = grid.closed_but(incident.normal_open)
        kept = reach(grid.graph, situation.closed & normal, grid.sources & kept)
    feeding = situation.closed & kept[grid.ends[0]] & kept[grid.ends[1]]
    feeding[[k for k in model.isolating if grid.starts[k]]] = False  # That drops nobody.
    return replace(situation, operable=situation.operable & ~feeding)


def check_next_step(site: Site, steps: Sequence[StepProgress], relieving: bool) -> tuple[str, ...]:
    """Checks the first of a plan's remaining steps, and returns the nodes that it energises.

    Raises `UnsafeError` if the step may not be taken. `relieving` is true for a plan that relieves
    an overload.
    """
    step, model = steps[0], site.model
    # The checker looks after a manual switch, whose interlocks are all in the situation.
    if not (step.load or step.manual) and (interlock := site.switches.interlock(step.device)):
        raise UnsafeError(f"{step.device} may not be operated: {in_words(interlock)}")
    if not is_switching(step):
        check_all_steps(site, steps, relieving)
        return ()
    operation, is_isolation = as_operation(site.grid, step), step.purpose == "isolate"
    allowed = permitted(site, model, relieving, returning=step.purpose == "return")
    situation = _with_ranges_that_apply(site, allowed, step)
    grid, before = _before_step(site, step)
    taps_are_moving = bool(before.settle_s)
    if taps_are_moving and step.purpose == "return" and not _has_begun(site):
        raise TooSoonError("the way back begins once the taps have settled")

    after = check_step(grid, situation, before, operation)
    # Isolation must not wait for the solver, so it is checked one step at a time. Otherwise the
    # rest of the plan must pass too, so that nobody is dropped for a transfer that cannot finish.
    if not is_isolation:
        check_all_steps(site, steps, relieving)
    # Neither isolation nor shedding may wait for set-points that are in doubt.
    is_urgent_open = not operation.close and (is_isolation or relieving)
    if not is_urgent_open:
        _check_set_points(site, grid, situation, operation)
    touches_live = model.tree.live[grid.ends[:, operation.edge]].any()
    if taps_are_moving and touches_live and not is_isolation:
        _check_before_taps_settle(site, steps, relieving)
    if not operation.close:
        return ()
    _check_open_poles(site, operation.edge)
    _check_groups(site, steps)
    _check_doubtful(site, operation.edge, joins=len(after.tree.chords) - len(model.tree.chords))
    _check_buffers(site, grid, situation, operation)
    return grid.names(after.tree.live & ~model.tree.live)


def _before_step(site: Site, step: StepProgress) -> tuple[Grid, Verdict]:
    """Returns the grid to judge a switching step on, and the present state's verdict on it.

    That grid has the limits for this kind of step, and the set-points that are in force.
    """
    model, operation = site.model, as_operation(site.grid, step)
    grid = _with_limits_for(site, model.live_grid, step)
    before = model.verdict if grid is model.live_grid else against(grid, model.verdict)
    if grid.pool and operation.close and not is_join(site, operation):
        grid = replace(grid, pool=site.fleet.joining(grid.pool, model.tree, operation.edge))
    return grid, before


def _check_before_taps_settle(site: Site, steps: Sequence[StepProgress], relieving: bool) -> None:
    """Raises `TooSoonError` unless the steps are also safe from where the taps are now."""
    try:
        check_all_steps(site, steps, relieving, at_once=True)
    except UnsafeError as error:
        raise TooSoonError(str(error)) from None


def check_all_steps(
    site: Site, steps: Sequence[StepProgress], relieving: bool, at_once: bool = False
) -> None:
    """Raises `UnsafeError` unless every state on the way is safe, at heavy and at light load.

    With `at_once`, the first step is taken before the taps have settled.
    """
    model, returning = site.model, steps[-1].purpose == "return"
    as_it_is = permitted(site, model, relieving, returning=returning)
    unlimited = permitted(site, model, relieving, site.loads.limits_kw().keys(), returning)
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
    steps = [step for step in steps if step.action != "set_group"]
    if not any(step.load for step in steps):
        check_plan(grid, situation, [as_operation(grid, step) for step in steps], state)
        return
    for step in steps:
        if step.load is None:
            state = check_step(grid, situation, state, as_operation(grid, step))
            continue
        limits_kw[step.load] = ceiling_kw(step.p_kw)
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
    normal = site.limited_grid(restoring=False)
    return normal if grid.pool is None else replace(normal, pool=grid.pool)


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


def _check_open_poles(site: Site, edge: int) -> None:
    """Checks that only a partly open breaker itself closes onto the phases that it still feeds."""
    name = site.grid.switch_at[edge]
    is_partly_live = site.model.partly_live[site.grid.ends[:, edge]].any()
    if is_partly_live and name not in site.state.relays.open_shares:
        raise UnsafeError(f"{name} would close onto an area that is live on some phases")


def _check_groups(site: Site, steps: Sequence[StepProgress]) -> None:
    """Checks that the setting groups which the checker took for this close are really in force."""
    grid, model = site.grid, site.model
    operations = [as_operation(grid, step) for step in steps[:2] if is_switching(step)]
    for edge, group in group_changes(grid, model.situation.closed, operations, model.groups)[
        0
    ].items():
        raise UnsafeError(f"{grid.switch_at[edge]} does not have setting group {group} in force")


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
