"""The last check before a command leaves, against the live state and not the solver's."""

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
from gridmend.control.cold_load import lightened
from gridmend.control.joining import can_join, is_join
from gridmend.control.site import Site
from gridmend.control.steps import operation
from gridmend.control.view import fed_from_behind
from gridmend.network.curtailment import curtail
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend.network.topology import reach, trace
from gridmend_contracts.messages import StepProgress


class TooSoonError(UnsafeError):
    """The step is safe once the taps and the capacitors have settled, and not before."""


def permitted(site: Site, relieving: bool = False, free: Set[str] = frozenset()) -> Situation:
    """The live situation, less the switching that the policy rules out. `free` are unlimited."""
    view, incident = site.view, site.memory.incident
    limits_kw = {load: kw for load, kw in site.beliefs.limits_kw().items() if load not in free}
    situation = curtail(site.grid, view.unlimited, limits_kw) if free else view.situation
    if site.state.standing and not relieving:
        feeding = feeding_strict_violations(site.grid, site.state.standing, view.verdict)
        situation = replace(situation, operable=situation.operable & ~feeding)
    if site.policy.interrupt_healthy or incident is None:
        return situation
    grid, kept = site.grid, view.tree.live
    if relieving:  # Those on a borrowed supply may have to give it up.
        normal = grid.closed_but(incident.normal_open)
        kept = reach(grid.graph, situation.closed & normal, grid.sources & kept)
    feeding = situation.closed & kept[grid.ends[0]] & kept[grid.ends[1]]
    feeding[[k for k in view.isolating if grid.starts[k]]] = False  # In parallel, it drops nobody.
    return replace(situation, operable=situation.operable & ~feeding)


def clear(site: Site, steps: Sequence[StepProgress], relieving: bool) -> tuple[str, ...]:
    """Checks the first of these steps, and returns the nodes that it energises.

    Isolation is checked a step at a time, so that it never waits. Otherwise all that remains of
    the plan must pass, so that no customer is dropped for a transfer that cannot be finished.
    While taps are on the move, it must pass both from where they are and from where they will be.
    """
    grid, view = site.grid, site.view
    if steps[0].load:
        check_whole(site, steps, relieving)
        return ()
    situation = _as_judged(site, permitted(site, relieving), steps[0])
    first = operation(grid, steps[0])
    if interlock := site.beliefs.interlock(name := steps[0].device):
        raise UnsafeError(f"{name} may not be operated: {interlock}")
    live_grid = _limited(site, view.live_grid, steps[0])
    before = view.verdict if live_grid is view.live_grid else against(live_grid, view.verdict)
    if live_grid.pool and first.close and not is_join(site, first):
        pool = site.beliefs.fleet.joining(live_grid.pool, view.tree, first.edge)
        live_grid = replace(live_grid, pool=pool)
    if before.settle_s and steps[0].purpose == "return" and not _has_begun(site):
        raise TooSoonError("the way back begins once the taps have settled")
    after = check_step(live_grid, situation, before, first)
    if steps[0].purpose != "isolate":
        check_whole(site, steps, relieving)
    # Neither isolation nor shedding may wait for set-points that are in doubt.
    if first.close or not (relieving or steps[0].purpose == "isolate"):
        _check_set_points(site, live_grid, situation, first)
    if (
        before.settle_s
        and steps[0].purpose != "isolate"
        and view.tree.live[grid.ends[:, first.edge]].any()
    ):
        try:
            check_whole(site, steps, relieving, at_once=True)
        except UnsafeError as error:
            raise TooSoonError(str(error)) from None
    if not first.close:
        return ()
    _check_doubtful(site, first.edge, joins=len(after.tree.chords) - len(view.tree.chords))
    _check_guards(site, live_grid, situation, first)
    return grid.names(after.tree.live & ~view.tree.live)


def check_whole(
    site: Site, steps: Sequence[StepProgress], relieving: bool, at_once: bool = False
) -> None:
    """With `at_once`, the first step does not wait for the controls to settle."""
    as_it_is = permitted(site, relieving)
    unlimited = permitted(site, relieving, site.beliefs.limits_kw().keys())
    situations = [_as_judged(site, each, steps[-1]) for each in (as_it_is, unlimited)]
    _check_course(site, steps, at_once, *situations)
    if site.view.light_kva is not None:
        _check_course(site, steps, at_once, *(lightened(site, each) for each in situations))


def _check_course(
    site: Site,
    steps: Sequence[StepProgress],
    at_once: bool,
    situation: Situation,
    unlimited: Situation,
) -> None:
    grid, limits_kw = _limited(site, site.view.grid, steps[-1]), site.beliefs.limits_kw()
    state = judge(grid, situation, situation.closed)
    if at_once:
        state = replace(state, positions=site.view.positions)
    if not any(step.load for step in steps):
        check_plan(grid, situation, [operation(grid, step) for step in steps], state)
        return
    for step in steps:
        if step.load is None:
            state = check_step(grid, situation, state, operation(grid, step))
            continue
        limits_kw[step.load] = math.inf if step.p_kw is None else step.p_kw
        situation = curtail(grid, unlimited, limits_kw)
        state = check_dispatch(grid, situation, state)
    check_plan(grid, replace(situation, closed=state.closed), [], state)


def _has_begun(site: Site) -> bool:
    plan = site.state.plan
    return plan is not None and any(step.state != "waiting" for step in plan.steps)


def _limited(site: Site, grid: Grid, step: StepProgress) -> Grid:
    """Only restoration may use the emergency limits, which the view's grids have."""
    if step.purpose in ("isolate", "restore"):
        return grid
    return with_limits(grid, site.state.standing or {}, restoring=False)


def _as_judged(site: Site, situation: Situation, step: StepProgress) -> Situation:
    """No worst case holds up isolation or the way back, or a plan that accepts a stated chance."""
    result = site.state.plan.result if site.state.plan else None
    by_chance = result is not None and result.method is not None and result.method.chance
    return situation.nominal if by_chance or step.purpose in ("isolate", "return") else situation


def _check_set_points(site: Site, grid: Grid, situation: Situation, step: Operation) -> None:
    """The step must do no harm with those in force, or with any that may be."""
    if grid.pool is None:
        return
    if is_join(site, step) and not can_join(site, step, grid.pool.set_pu):
        name = grid.switch_at[step.edge]
        raise UnsafeError(f"closing {name} would break a limit with the set-points in force")
    fleet = site.beliefs.fleet
    for sources in fleet.unconfirmed(site.view.tree):
        obeyed = replace(grid, pool=fleet.as_told(grid.pool, sources))
        check_step(obeyed, situation, judge(obeyed, situation, situation.closed), step)


def _check_doubtful(site: Site, edge: int, joins: int) -> None:
    """The close must do no harm even if every switch in doubt is closed."""
    grid, view = site.grid, site.view
    if not view.maybe_closed.any():
        return
    closed, roots = view.situation.closed | view.maybe_closed, grid.sources & view.tree.live
    before = trace(grid.graph, closed, roots)
    closed[edge] = True
    after = trace(grid.graph, closed, roots)
    exposed = after.live & ~before.live & view.situation.forbidden & ~view.guards
    unphased = len(missing_phases(grid, after)) > len(missing_phases(grid, before))
    unsound = unphased or (fed_from_behind(grid, after) & view.guards & ~before.live).any()
    if len(after.chords) > len(before.chords) + joins or exposed.any() or unsound:
        raise UnsafeError(f"closing {grid.switch_at[edge]} relies on a switch not known to be open")


def _check_guards(site: Site, grid: Grid, situation: Situation, step: Operation) -> None:
    """A zone that a switch in doubt may be feeding must stay within its own limits too."""
    view = site.view
    feeding = view.maybe_closed & view.guards[grid.ends].any(axis=0)
    if not feeding.any():
        return
    supposed = replace(
        situation,
        closed=situation.closed | feeding,
        forbidden=situation.forbidden & ~view.guards,
        power_pu=grid.node_power_pu(situation.demands(grid)),
    )
    if not (before := judge(grid, supposed, supposed.closed)).defects:
        check_step(grid, supposed, before, step)
