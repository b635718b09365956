"""Records the positions of regulators and capacitors.

A control that reports is where it says. Any other is taken to move as its settings would move it.
"""

from dataclasses import replace

import numpy as np

from gridmend.checks.checker import judge
from gridmend.control.events import ControlReported
from gridmend.control.model.taps import present_positions, reporting_controls
from gridmend.control.site import Site
from gridmend.control.telemetry.quality import admit
from gridmend.control.wording import listing
from gridmend.network.controls import Positions
from gridmend.network.jit import Indices, Mask
from gridmend_contracts import RegulatorState


def take_report(site: Site, event: ControlReported) -> bool:
    """Records a regulator's or a capacitor's report. Returns whether the control has moved."""
    taps, name, report = site.state.taps, event.control, event.report
    if admit(site, name, report, None) == "older":
        return False
    previous = taps.reports.get(name)
    was = _numbers(present_positions(site.grid, site.state))[site.grid.controls.names.index(name)]
    taps.reports[name] = report
    taps.positions[name] = report.tap if isinstance(report, RegulatorState) else int(report.closed)
    if (previous.auto if previous else True) != report.auto:
        site.note("evidence", f"{name} is in {'automatic' if report.auto else 'manual'} control")
    if taps.positions[name] == was:
        return False
    taps.stalled.pop(name, None)
    return True


def restart_delays(site: Site) -> None:
    """Starts the wait for the silent controls afresh, as a switching operation may do to theirs."""
    site.state.tap_timer.started_at = None


def settle_silent_controls(site: Site) -> None:
    """Moves the controls that do not report to their settled positions, once they have had time."""
    taps, timer, names = site.state.taps, site.state.tap_timer, site.grid.controls.names
    if not names:
        return
    model, reporting = site.model, _reporting(site)
    now, settled = model.positions, model.verdict.positions
    if not (_moving(site) & ~reporting).any() and (now.reversed == settled.reversed).all():
        timer.started_at = None
        return
    if timer.started_at is None:
        timer.started_at = site.now
    if not site.run_timer(timer.started_at + model.verdict.settle_s):
        return
    timer.started_at = None
    taps.reversed = dict.fromkeys(_names(site, settled.reversed))
    if reporting.any():
        only_silent = now._replace(auto=now.auto & ~reporting, reversed=settled.reversed)
        situation = replace(model.situation, positions=only_silent)
        settled = judge(model.live_grid, situation, situation.closed).positions
    for at in (~reporting).nonzero()[0].tolist():
        taps.positions[names[at]] = int(_numbers(settled)[at])


def due_to_move(site: Site) -> list[str]:
    """Returns the controls that are not yet where the power flow says that they will settle."""
    return _names(site, _moving(site))


def mark_stalled(site: Site) -> None:
    """Stops counting on the reporting controls that should have moved by now, and have not."""
    if stalled := _names(site, _moving(site) & _reporting(site)):
        site.state.taps.stalled.update(dict.fromkeys(stalled))
        site.note("failed", f"{listing(stalled)} did not move as expected, and is taken as held")


def forget_stalled(site: Site) -> None:
    site.state.taps.stalled = {}


def _numbers(positions: Positions) -> Indices:
    """Returns the taps, and after them 1 or 0 for each capacitor."""
    return np.concatenate((positions.tap, positions.closed))


def _moving(site: Site) -> Mask:
    return np.asarray(_numbers(site.model.positions) != _numbers(site.model.verdict.positions))


def _reporting(site: Site) -> Mask:
    return np.array(reporting_controls(site.grid, site.state))


def _names(site: Site, controls: Mask) -> list[str]:
    return [site.grid.controls.names[at] for at in controls.nonzero()[0].tolist()]
