"""Where the regulators' taps and the switched capacitors are now."""

from gridmend.control.state import State
from gridmend.network.controls import Positions
from gridmend.network.model import Grid
from gridmend.powerflow.flow import normal_positions


def reporting_controls(grid: Grid, state: State) -> list[bool]:
    """Returns whether each regulator and capacitor has a report that still holds."""
    out_of_touch = state.out_of_touch
    return [
        name in state.taps.reports
        and controller not in out_of_touch.offline
        and name not in out_of_touch.distrusted
        for name, controller in zip(grid.controls.names, grid.controls.controllers, strict=True)
    ]


def present_positions(grid: Grid, state: State) -> Positions:
    """Returns the positions as last reported or modelled, and otherwise as the file has them."""
    controls, taps = grid.controls, state.taps
    positions, count = normal_positions(grid).copy(), len(controls.regulators)
    for at, name in enumerate(controls.names):
        if (position := taps.positions.get(name)) is not None:
            if at < count:
                lowest, highest = controls.regulators[["tap_min", "tap_max"]][at].tolist()
                positions.tap[at] = min(max(position, lowest), highest)
                positions.reversed[at] = name in taps.reversed
            else:
                positions.closed[at - count] = position
        # A control that was last in manual is not counted on to move, even once it is offline.
        if report := taps.reports.get(name):
            positions.auto[at] = report.auto and name not in taps.stalled
    return positions
