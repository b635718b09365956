"""Draws a network before and after a plan, as a picture. This needs `gridmend[plots]`."""

import io
import warnings
from collections.abc import Sequence
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gridmend.diagram.routes import XY
from gridmend.diagram.sheets import Sheet, draw
from gridmend.diagram.zones import (
    DEAD,
    FAULTED,
    ISLAND,
    LIVE,
    Zones,
    conditions,
    feeding,
    find_zones,
)
from gridmend.network.jit import Mask
from gridmend.network.model import Grid
from gridmend.network.situation import barrier, from_file
from gridmend.network.topology import trace
from gridmend_contracts import InputError, Plan

_INK, _GREY, _RED, _TEAL, _BLUE = "#2f4054", "#7f8b98", "#c0261d", "#00786c", "#1d5bbf"
_WIRES = {  # The name in the legend, the colour, the dashes and the width.
    LIVE: ("live", _INK, "solid", 1.6),
    ISLAND: ("island", _TEAL, "solid", 3.2),
    DEAD: ("dead", _GREY, (0, (3, 2)), 1.2),
    FAULTED: ("faulted", _RED, (0, (1, 1)), 2.6),
}
_MOST_NAMES = 40


class _Panel(NamedTuple):
    """The state shown in one half of the picture: before the plan, or after it."""

    closed: Mask
    zones: list[int]  # The condition of each zone, such as LIVE or DEAD.
    served_kw: float


def plot_plan(grid: Grid, faults: Sequence[str], plan: Plan, path: Path) -> None:
    """Saves a picture of the network before and after a plan.

    The first panel shows the file's switch positions, with everything beyond a fault dead.
    """
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    zones, situation = find_zones(grid), from_file(grid, faults)
    sheet, sound = draw(grid, zones)[0], ~barrier(grid, situation)

    def panel(closed: Mask) -> _Panel:
        tree = trace(grid.graph, closed & sound, grid.sources & ~situation.forbidden)
        fed_by, faulted = feeding(grid, zones, tree), situation.forbidden
        states = conditions(grid, zones, fed_by, faulted, faulted).tolist()
        return _Panel(closed, states, float(grid.load_kw[tree.live].sum()))

    panels = panel(situation.closed), panel(grid.end_of(plan))
    of_all = f"of {grid.load_kw.sum():,.0f} kW served"
    cause = f", with a fault at {', '.join(faults[:4])}{' ...' * (len(faults) > 4)}" * bool(faults)
    titles = (
        f"Before{cause}: {panels[0].served_kw:,.0f} {of_all}",
        f"After {plan.operations} operation{'s' * (plan.operations != 1)}: "
        f"{panels[1].served_kw:,.0f} {of_all}, {plan.loss_kw:,.1f} kW of loss",
    )
    rows = np.ptp([point.at[1] for point in sheet.points])
    shape, size = ((2, 1), (12, min(max(0.55 * rows + 2, 7), 16)))
    if sheet.kind == "map":
        shape, size = (1, 2), (14, 7)
    picture = io.BytesIO()
    # Math parsing is off, so that a dollar sign in a name does not start a formula.
    with rc_context({"text.parse_math": False, "svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(size, layout="constrained")
        keys: dict[str, Any] = {}
        for axes, shown, title in zip(figure.subplots(*shape), panels, titles, strict=True):
            axes.set_title(title, loc="center" if sheet.kind == "map" else "left", fontsize=11)
            _draw_network(axes, grid, sheet, shown)
            _draw_changes(axes, grid, sheet, shown.closed != situation.closed)
            spots = [_spot(grid, zones, sheet, fault) for fault in faults]
            _dots(axes, spots, "fault", marker="X", s=130, c=_RED, edgecolors="white", zorder=6)
            keys |= dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
        figure.legend(keys.values(), keys, loc="outside lower center", ncols=10, frameon=False)
        figure.savefig(picture, format=path.suffix.lower()[1:], dpi=130)
    try:
        path.write_bytes(picture.getvalue())
    except OSError as error:
        raise InputError(f"--plot {path}: {error.strerror}") from None


def _dots(axes: Any, spots: Sequence[XY], label: str, **style: object) -> None:
    if spots:
        axes.scatter(*zip(*spots, strict=True), label=label, **{"zorder": 3} | style)


def _name(axes: Any, text: str, spot: XY, offset_pt: XY, **style: object) -> None:
    place = {"textcoords": "offset points", "ha": "center", "va": "center", "fontsize": 7}
    backing = {"fc": "white", "ec": "none", "alpha": 0.7, "pad": 0.3}
    axes.annotate(text[:30], spot, offset_pt, bbox=backing, zorder=7, **place | style)


def _draw_network(axes: Any, grid: Grid, sheet: Sheet, panel: _Panel) -> None:
    from matplotlib.collections import LineCollection

    def is_open(switch: str | None) -> bool:
        return switch is not None and not panel.closed[grid.switch_edge(switch)]

    for condition, (label, colour, dashes, width) in _WIRES.items():
        for slack in (False, True):
            halves = [
                half
                for line in sheet.lines
                for zone, half in zip(line.zones, line.halves, strict=True)
                if panel.zones[zone] == condition and is_open(line.switch) == slack
            ]
            style = {"lw": 0.6} if slack else {"lw": width, "label": label}
            if halves:
                axes.add_collection(LineCollection(halves, colors=colour, ls=dashes, **style))
    switches = [line for line in sheet.lines if line.switch]
    for label, fill in (("closed", _INK), ("open", "white")):
        spots = [
            line.halves[1][0] for line in switches if is_open(line.switch) == (label == "open")
        ]
        _dots(axes, spots, label, marker="s", s=26, c=fill, edgecolors=_INK, zorder=4)
    buses = [point for point in sheet.points if not point.element.startswith("source:")]
    _dots(axes, [point.at for point in buses], "", s=7, c=_INK)
    dark = [load for load in sheet.loads if panel.zones[load.zone] < LIVE and load.kw > 0]
    spots = [sheet.points[load.point].at for load in dark]
    _dots(axes, spots, "dark load", marker="v", s=45, c="white", edgecolors=_RED)
    sources = [point for point in sheet.points if point.element.startswith("source:")]
    _dots(axes, [point.at for point in sources], "source", s=110, c="white", edgecolors=_INK)
    for point in sources:
        _name(
            axes, point.element.removeprefix("source:"), point.at, (5, -8), ha="left", weight="bold"
        )
    for point in buses if sheet.kind != "zones" and len(buses) <= 150 else ():
        _name(
            axes, point.element.removeprefix("bus:"), point.at, (-3, 7), ha="right", color="#566473"
        )
    axes.set(aspect="equal" if sheet.kind == "map" else "auto", xmargin=0.03, ymargin=0.1)
    axes.autoscale_view()
    axes.invert_yaxis()
    axes.set_axis_off()


def _draw_changes(axes: Any, grid: Grid, sheet: Sheet, changed: Mask) -> None:
    """Highlights and labels the switches that the plan operates."""
    moved = [line for line in sheet.lines if line.switch and changed[grid.switch_edge(line.switch)]]
    spots = [line.halves[1][0] for line in moved]
    _dots(axes, spots, "operated", s=170, c="#e1ebf9", edgecolors=_BLUE)
    # Labels go above and below in turn, so that neighbours do not overlap.
    for at, (spot, line) in enumerate(sorted(zip(spots, moved, strict=True), key=itemgetter(0))):
        if at < _MOST_NAMES:
            _name(
                axes,
                line.switch or "",
                spot,
                (0, 14 if at % 2 else -13),
                color=_BLUE,
                weight="bold",
            )


def _spot(grid: Grid, zones: Zones, sheet: Sheet, element: str) -> XY:
    """Returns where to mark an element: on the element if it is drawn, or on its bus or zone."""
    k = grid.edge_of.get(element)
    node = grid.node_of[element] if k is None else grid.ends[0, k]
    spots = {point.element: point.at for point in sheet.points}
    spots |= {line.element: line.halves[1][0] for line in sheet.lines if line.element not in spots}
    spots |= {load.element: sheet.points[load.point].at for load in sheet.loads}
    for name in (element if k is None else grid.edge_names[k], grid.node_names[node]):
        if name in spots:
            return spots[name]
    return next(point.at for point in sheet.points if point.zone == zones.of_node[node])
