"""The last check before a command leaves, against the live state and not the solver's."""

from collections.abc import Sequence
from dataclasses import replace

from gridmend.control.site import Site
from gridmend.control.steps import device, operation
from gridmend.grid.checker import UnsafeError, check_plan, check_step, judge
from gridmend.grid.leeway import widened
from gridmend.grid.model import Grid
from gridmend.grid.situation import Situation
from gridmend.grid.topology import reach, trace
from gridmend_contracts.messages import StepProgress


def permitted(site: Site, relieving: bool = False) -> Situation:
    """The live situation, less the switching that the policy rules out."""
    view, incident = site.view, site.memory.incident
    situation = view.situation
    if site.policy.interrupt_healthy or incident is None:
        return situation
    grid, kept = site.grid, view.tree.live
    if relieving:  # Those on a borrowed supply may have to give it up.
        normal = grid.closed_but(incident.normal_open)
        kept = reach(grid.graph, situation.closed & normal, grid.sources & kept)
    feeding = situation.closed & kept[grid.ends[0]] & kept[grid.ends[1]]
    return replace(situation, operable=situation.operable & ~feeding)


def clear(site: Site, steps: Sequence[StepProgress], relieving: bool) -> tuple[str, ...]:
    """Checks the first of these steps, and returns the nodes that it energises.

    Isolation is checked a step at a time, so that it never waits. Otherwise all that remains of
    the plan must pass, so that no customer is dropped for a transfer that cannot be finished.
    """
    grid, view = site.grid, site.view
    situation = permitted(site, relieving)
    first = operation(grid, steps[0])
    if interlock := site.beliefs.interlock(name := device(steps[0])):
        raise UnsafeError(f"{name} may not be operated: {interlock}")
    live_grid = _with_leeway(site, view.live_grid)
    before = (
        view.verdict
        if live_grid is view.live_grid
        else judge(live_grid, situation, situation.closed)
    )
    after = check_step(live_grid, situation, before, first)
    if steps[0].purpose != "isolate":
        check_whole(site, steps, relieving)
    if not first.close:
        return ()
    _check_doubtful(site, first.edge, joins=len(after.tree.chords) - len(view.tree.chords))
    return grid.names(after.tree.live & ~view.tree.live)


def check_whole(site: Site, steps: Sequence[StepProgress], relieving: bool) -> None:
    grid = _with_leeway(site, site.view.grid)
    check_plan(grid, permitted(site, relieving), [operation(grid, step) for step in steps])


def _with_leeway(site: Site, grid: Grid) -> Grid:
    return widened(grid, site.state.plan.leeway) if site.state.plan else grid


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
    if len(after.chords) > len(before.chords) + joins or exposed.any():
        raise UnsafeError(f"closing {grid.switch_at[edge]} relies on a switch not known to be open")
