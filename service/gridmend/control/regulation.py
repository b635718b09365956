"""Where the taps and the capacitors are: as reported, or else as their controls would put them."""

from dataclasses import replace

import numpy as np

from gridmend.checks.checker import judge
from gridmend.control.events import ControlReported
from gridmend.control.quality import admit
from gridmend.control.site import Site
from gridmend.control.trips import listing
from gridmend.network.controls import Positions
from gridmend.network.jit import Indices, Mask
from gridmend_contracts import RegulatorState


def take_control(site: Site, event: ControlReported) -> None:
    state, name, report = site.state, event.control, event.report
    previous = state.controls.get(name)
    if admit(site, name, report, None) == "older":
        return
    state.controls[name], was = report, site.beliefs.positions()
    at = site.grid.controls.names.index(name)
    position = report.tap if isinstance(report, RegulatorState) else int(report.closed)
    site.memory.control_positions[name] = position
    if position != _numbers(was)[at]:
        state.stalled.pop(name, None)
        state.worth_retrying = True
    site.changed()
    if (previous.auto if previous else True) != report.auto:
        site.note("evidence", f"{name} is in {'automatic' if report.auto else 'manual'} control")
        site.revise()


def follow_model(site: Site) -> None:
    """Those that do not report are taken to have settled, once they have had the time."""
    state, names = site.state, site.grid.controls.names
    if not names:
        return
    view, reported = site.view, _reported(site)
    now, settled = view.positions, view.verdict.positions
    if not (_moving(site) & ~reported).any() and (now.reversed == settled.reversed).all():
        state.settling_since = None
        return
    if state.settling_since is None:
        state.settling_since = site.now
    if not site.reached(state.settling_since + view.verdict.settle_s):
        return
    state.settling_since = None
    site.memory.reversed = {names[at]: None for at in settled.reversed.nonzero()[0].tolist()}
    if reported.any():
        others = now._replace(auto=now.auto & ~reported, reversed=settled.reversed)
        situation = replace(view.situation, positions=others)
        settled = judge(view.live_grid, situation, situation.closed).positions
    for at in (~reported).nonzero()[0].tolist():
        site.memory.control_positions[names[at]] = int(_numbers(settled)[at])
    site.changed()


def wait_for_taps(site: Site) -> bool:
    """Whether to go on waiting. Those that have not moved in time are no longer counted on."""
    state, plan, names = site.state, site.state.plan, site.grid.controls.names
    assert plan is not None
    if plan.taps_due_at is None:
        plan.taps_due_at = site.now + site.view.verdict.settle_s + site.policy.ack_timeout
        moving = [names[at] for at in _moving(site).nonzero()[0].tolist()]
        site.note("waiting", f"the next step waits for {listing(moving) or 'the taps'} to settle")
    if not site.reached(plan.taps_due_at):
        return True
    if stalled := [names[at] for at in (_moving(site) & _reported(site)).nonzero()[0].tolist()]:
        state.stalled |= dict.fromkeys(stalled)
        site.note("failed", f"{listing(stalled)} did not move as expected, and is taken as held")
        site.changed()
    return False


def _numbers(positions: Positions) -> Indices:
    return np.concatenate((positions.tap, positions.closed))


def _moving(site: Site) -> Mask:
    return np.asarray(_numbers(site.view.positions) != _numbers(site.view.verdict.positions))


def _reported(site: Site) -> Mask:
    return np.array(
        [site.beliefs.control_report(name) is not None for name in site.grid.controls.names]
    )
