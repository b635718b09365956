"""Changes a period that failed its AC check, by as little as seems to be needed."""

from typing import NamedTuple

import numpy as np

from gridmend.network.jit import Floats, Mask
from gridmend.network.model import Grid
from gridmend.network.topology import components, nearest_above
from gridmend.planning.schedule.feedback import Cut, Feedback
from gridmend.planning.schedule.horizon import Horizon
from gridmend.planning.schedule.island_flow import TOLERANCE_KW, Outcome, Setting
from gridmend.planning.schedule.layouts import Layout
from gridmend_contracts import Violation

_LEAST_SHARE, _MOST_SHARE = 0.02, 0.3  # Of an area's power, that one repair takes away.
_MOSTLY_KW = 0.85  # A power factor.


class Area(NamedTuple):
    """The nodes behind a broken limit, and whether they sent out too much or drew too much."""

    nodes: Mask
    exports: bool


def shed(layout: Layout, setting: Setting, group: int) -> bool:
    """Switches a group off, with its block if it has no switch. Returns false if it cannot be."""
    if layout.group_edge[group] < 0:
        block = layout.group_block[group]
        if layout.substation[block] or (layout.held and layout.on_grid[block]):
            return False
        setting.live[block] = False
        if layout.held:  # No link may open, so the whole island stops.
            setting.live[layout.island == layout.island[block]] = False
    setting.served[group] = False
    return True


def repair(
    grid: Grid,
    horizon: Horizon,
    layout: Layout,
    t: int,
    setting: Setting,
    outcome: Outcome,
    harm: Violation | None,
    areas: list[Area],
    feedback: Feedback,
) -> bool:
    """Makes one change to `setting`, and returns false if nothing is left to try.

    Each change switches something off or narrows a unit's range, so repairs come to an end.
    """
    units, groups = horizon.units, horizon.groups
    label, p_kw = int(abs(outcome.short_kw).argmax()), outcome.output_kva.real
    nodes, exports = outcome.island == label, outcome.short_kw[label] < 0
    kw = abs(outcome.short_kw[label])
    if harm and (cut := _rating_cut(grid, horizon, layout, t, setting, outcome, harm)):
        key = layout, harm.elements, cut.most_kw < np.inf
        known = feedback.cuts.get(key, cut)
        least_kw, most_kw = max(cut.least_kw, known.least_kw), min(cut.most_kw, known.most_kw)
        feedback.cuts[key] = cut._replace(least_kw=least_kw, most_kw=most_kw)
    if kw <= TOLERANCE_KW:
        assert harm is not None
        nodes, share = _behind(grid, outcome, harm)
        net_kw = _net_kw(horizon, t, setting, outcome, nodes)
        exports = harm.kind == "overvoltage" or (harm.kind == "overload" and net_kw < 0)
        if (
            nodes[units.node] & setting.references
        ).any():  # The whole island: its net power is nil.
            net_kw, exports = groups.kw[t] @ (setting.served & nodes[groups.node]), False
        kw = max(abs(net_kw) * min(max(share, _LEAST_SHARE), _MOST_SHARE), 1.0)
        # A source is overloaded by kvar, and the energy problem learns of those with the losses.
        if not harm.elements[0].startswith("source:") or harm.kind != "overload":
            if not cut:
                areas.append(Area(nodes, exports))
            if _narrow(setting, nodes[units.node] & ~setting.references, p_kw, kw, exports):
                return True
    elif exports:
        forced = setting.running & nodes[units.node] & (setting.low_kw > 0)
        if forced.any():
            setting.running[np.where(forced, setting.low_kw, np.inf).argmin()] = False
            return True
    if _shed_least(horizon, layout, t, setting, nodes, kw, exports):
        return True
    return _switch_off(layout, t, setting, nodes, feedback)


def add_cuts(
    horizon: Horizon,
    t: int,
    setting: Setting,
    outcome: Outcome,
    areas: list[Area],
    feedback: Feedback,
) -> None:
    """Keeps each repaired area, in this period, to the power at which it passed."""
    for nodes, exports in areas:
        units, limits = nodes[horizon.units.node], [-np.inf, np.inf]
        kw = _net_kw(horizon, t, setting, outcome, nodes)
        if (units & setting.references).any():  # The limit is on the area's load alone.
            kw, units = kw + float(outcome.output_kva.real @ units), np.zeros_like(units)
        limits[not exports] = min(kw, 0) - TOLERANCE_KW if exports else max(kw, 0) + TOLERANCE_KW
        cut = Cut(t, False, nodes[horizon.groups.node], units, limits[0], limits[1])
        feedback.cuts[t, nodes.tobytes(), exports] = cut


def _rating_cut(
    grid: Grid,
    horizon: Horizon,
    layout: Layout,
    t: int,
    setting: Setting,
    outcome: Outcome,
    harm: Violation,
) -> Cut | None:
    """Turns a branch's overload into a limit on its kW in all periods, if it carries mostly kW."""
    tree, flow = outcome.verdict.tree, outcome.verdict.flow
    if harm.kind != "overload" or flow is None or not (harm.value and harm.limit):
        return None
    edge = grid.edge_names.index(harm.elements[0])
    carried = flow.inflow_pu[tree.via == edge].sum()
    piece = components(grid.graph, layout.closed & (np.arange(len(layout.closed)) != edge))
    near, far = piece[grid.ends[:, edge]]
    if grid.starts[edge] or near == far or abs(carried.real) <= _MOSTLY_KW * abs(carried):
        return None
    # The side with no substation, or else the smaller one, whose losses matter less.
    side = min(piece == near, piece == far, key=lambda n: (grid.sources[n].any(), n.sum()))
    kw = _net_kw(
        horizon, t, setting, outcome, side & (outcome.island == outcome.island[grid.ends[0, edge]])
    )
    most_kw = abs(kw) * harm.limit / harm.value * (1 - _LEAST_SHARE)
    limits = (-most_kw, np.inf) if kw < 0 else (-np.inf, most_kw)
    return Cut(t, True, side[horizon.groups.node], side[horizon.units.node], *limits)


def _net_kw(horizon: Horizon, t: int, setting: Setting, outcome: Outcome, nodes: Mask) -> float:
    """Returns the forecast load of an area, less the output of its scheduled units."""
    load_kw = horizon.groups.kw[t] @ (setting.served & nodes[horizon.groups.node])
    return float(load_kw - outcome.output_kva.real @ nodes[horizon.units.node])


def _behind(grid: Grid, outcome: Outcome, harm: Violation) -> tuple[Mask, float]:
    """Returns the area that causes a violation, and about what share of its power is too much."""
    tree, flow, name = outcome.verdict.tree, outcome.verdict.flow, harm.elements[0]
    if flow is None or harm.value is None or not harm.limit:
        return tree.live, _MOST_SHARE
    if harm.kind == "overload":
        edge, share = grid.edge_names.index(name), 1.01 - harm.limit / harm.value
        if grid.starts[edge]:
            return outcome.island == outcome.island[grid.ends[1, edge]], share
        top = int((tree.via == edge).argmax())
    else:
        # The area starts where the path from the source has seen a third of the change in voltage.
        path = [grid.node_names.index(name)]
        while tree.parent[path[-1]] >= 0:
            path.append(int(tree.parent[path[-1]]))
        v_pu = (flow.v_high_pu if harm.kind == "overvoltage" else flow.v_low_pu)[path]
        change = abs(v_pu - v_pu[-1])
        top = path[int((change >= change[0] / 3).nonzero()[0][-1])]
        share = abs(harm.value - harm.limit) / max(change[0], 1e-6) + 0.01
    return nearest_above(tree, np.arange(len(tree.via)) == top) >= 0, share


def _narrow(setting: Setting, inside: Mask, p_kw: Floats, kw: float, exports: bool) -> bool:
    """Makes an area's units give `kw` less if it exports, or else more, if they can."""
    room_kw = (p_kw - setting.low_kw if exports else setting.high_kw - p_kw).clip(0)
    room_kw *= inside & setting.running
    if room_kw.sum() < 0.5:
        return False
    moved_kw = room_kw * min(kw / room_kw.sum(), 1)
    if exports:
        setting.high_kw = np.where(room_kw > 0, p_kw - moved_kw, setting.high_kw)
    else:
        setting.low_kw = np.where(room_kw > 0, p_kw + moved_kw, setting.low_kw)
    setting.p_kw = setting.p_kw.clip(setting.low_kw, setting.high_kw)
    return True


def _shed_least(
    horizon: Horizon,
    layout: Layout,
    t: int,
    setting: Setting,
    nodes: Mask,
    kw: float,
    exports: bool,
) -> bool:
    """Sheds about `kw` of an area's least valuable load. Returns whether there was any."""
    groups, done = horizon.groups, False
    drawn = groups.kw[t] * (-1 if exports else 1)
    able = setting.served & nodes[groups.node] & (drawn > 0)
    while kw > 0 and able.any():
        # A block that is not at the end of a line would take others with it.
        ends = layout.link_ends[:, setting.live[layout.link_ends].all(axis=0)]
        passes_on = np.bincount(ends.ravel(), None, len(setting.live))[layout.group_block] > 1
        passes_on &= layout.group_edge < 0
        cost = np.where(able, groups.value[t] / np.minimum(drawn, kw).clip(1e-9), np.inf)
        group = int(np.lexsort((cost, groups.critical, passes_on, ~able))[0])
        able[group] = False
        if shed(layout, setting, group):
            kw, done = kw - drawn[group], True
    return done


def _switch_off(layout: Layout, t: int, setting: Setting, nodes: Mask, feedback: Feedback) -> bool:
    """Leaves one of an area's blocks dead, when it fails with no load left to shed."""
    live = setting.live[:-1]
    inside = live & np.isin(np.arange(len(live)), layout.block[nodes])
    able = inside & ~layout.substation & ~(layout.held & layout.on_grid)
    if not able.any():
        return False
    has_reference = np.isin(np.arange(len(live)), layout.unit_block[setting.references])
    block = int(np.lexsort((has_reference, ~able))[0])
    together = layout.island[:-1] == layout.island[block]
    feedback.barred.append((t, live & together))
    setting.live[:-1] &= ~together if layout.held else np.arange(len(live)) != block
    return True
