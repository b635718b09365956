"""Draws a schedule as SVG: supply by source, loads on and off, and fuel and charge."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from gridmend.diagram.time_axes import LEFT, LEGEND_ROW, WIDTH, Scale, Sheet, plain
from gridmend.network.jit import Floats
from gridmend.network.profile import fixed_offset
from gridmend.network.topology import build_graph, reach
from gridmend_contracts import Network, Source
from gridmend_contracts.schedule import Period, Schedule

# From the bottom of the stack up. A kind's sources share a hue, in shades.
_SHADES = {
    "fuel": ("#b5543c", "#d98c73", "#843522"),
    "other": ("#8f6bb8", "#bba1d8", "#684493"),
    "pv": ("#eab530", "#f3d47f", "#c08c0c"),
    "storage": ("#1f9e8c", "#74cbbd", "#0e6f62"),
}
_PLURALS = {"fuel": "fuel sources", "pv": "PV sources", "storage": "stores"}
_GRID, _ON, _CRITICAL, _LOST = "#9aa5b2", "#6f9bd8", "#2a62b8", "#d8382e"
_MOST_LOAD_ROWS, _MOST_BANDS, _ROW, _BAND = 24, 8, 15, 44

Look = dict[str, object]


@dataclass(frozen=True)
class _Series:
    """One source, or all those of a kind if there are more of them than shades."""

    label: str
    colour: str
    sources: list[Source]

    def total(self, schedule: Schedule, part: Callable[[Period, str], float]) -> Floats:
        return np.array([sum(part(p, s.id) for s in self.sources) for p in schedule.periods])


@dataclass(frozen=True)
class _LoadRow:
    label: str
    ids: list[str]
    is_band: bool = False  # Its loads differ, so it shows the share of them that are on.


def schedule_chart(
    schedule: Schedule, network: Network, *, dark: bool = False, now: datetime | None = None
) -> str:
    """Returns a whole SVG file, which has no scripts or styles. `now` is marked with a line."""
    periods, start = schedule.periods, fixed_offset(schedule.periods[0].start)
    sheet = Sheet(start, schedule.period_min, len(periods), "#e2e8ef" if dark else "#1c2733")
    served_kwh = sum(p.served_kw for p in periods) * schedule.period_min / 60
    demand_kwh = sum(p.demand_kw for p in periods) * schedule.period_min / 60
    title = (
        f"{round(len(periods) * schedule.period_min / 60, 1):g} hours from {start.day}"
        f" {start:%b %Y %H:%M %Z}: {served_kwh:,.0f} of {demand_kwh:,.0f} kWh served"
    )
    sheet.text(LEFT, 24, title, font_size=15, font_weight=600)
    sheet.bottom = 28
    series = _series(schedule, network)
    _supply(sheet, schedule, series, _grid_kw(schedule, network))
    _loads(sheet, schedule, network)
    _energy(sheet, schedule, series)
    if now and 0 <= (at := (now - start) / timedelta(minutes=schedule.period_min)) <= len(periods):
        sheet.rule(f"M{sheet.x(at):.1f} 60V{sheet.bottom - 20}", 1)
        sheet.text(sheet.x(at) + 3, 71, "now", font_weight=600)
    height = round(sheet.bottom + 10)
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" role="img"'
            f' width="{WIDTH}" height="{height}" aria-label="{plain(title)}" font-size="11.5"'
            ' font-family="Segoe UI, Roboto, Liberation Sans, sans-serif">',
            f'<rect width="100%" height="100%" fill="{"#181f28" if dark else "#fbfcfd"}"/>',
            *sheet.parts,
            "</svg>\n",
        ]
    )


def _series(schedule: Schedule, network: Network) -> list[_Series]:
    used = {name for period in schedule.periods for name in (*period.p_kw, *period.energy_kwh)}
    series = []
    for kind, shades in _SHADES.items():
        some = [s for s in network.generators if s.id in used and s.technology == kind]
        if len(some) > len(shades):
            series.append(_Series(f"{len(some)} {_PLURALS.get(kind, 'sources')}", shades[0], some))
        else:
            series += [_Series(s.id, shade, [s]) for s, shade in zip(some, shades, strict=False)]
    return series


def _grid_kw(schedule: Schedule, network: Network) -> Floats:
    """Returns what the grid gives in each period, which a schedule does not list."""
    at = {bus.id: n for n, bus in enumerate(network.buses)}
    ends = np.array([(at[b.from_bus], at[b.to_bus]) for b in network.branches], np.int64)
    graph = build_graph(len(at), ends.reshape(-1, 2).T.copy())
    switch_on = {switch.branch: switch.id for switch in network.switches}
    grids = np.isin(range(len(at)), [at[s.bus] for s in network.sources if s.kind == "grid"])
    load_at = {load.id: at[load.bus] for load in network.loads}
    formed_at = {source.id: at[source.bus] for source in network.generators}
    kw = np.zeros(len(schedule.periods))
    for t, period in enumerate(schedule.periods):
        opened = set(period.open)
        closed = np.array([switch_on.get(b.id) not in opened for b in network.branches], bool)
        formed = np.isin(range(len(at)), [formed_at[name] for name in period.references])
        fed = reach(graph, closed, grids) & ~reach(graph, closed, formed)
        if any(fed[load_at[name]] for name in period.served):
            kw[t] = period.served_kw + period.loss_kw - sum(period.p_kw.values())
    return kw


def _supply(sheet: Sheet, schedule: Schedule, series: list[_Series], grid_kw: Floats) -> None:
    layers: list[tuple[str, Look, Floats, Floats]]
    layers = [("grid", {"fill": _GRID}, grid_kw.clip(0), grid_kw.clip(None, 0))]
    for each in series:
        given = each.total(schedule, lambda period, name: max(period.p_kw.get(name, 0), 0))
        taken = each.total(schedule, lambda period, name: min(period.p_kw.get(name, 0), 0))
        layers.append((each.label, {"fill": each.colour}, given, taken))
    spare = np.array([sum(period.curtailed_kw.values()) for period in schedule.periods])
    layers.append(("curtailed", {"fill": _SHADES["pv"][0], "opacity": 0.25}, spare, 0 * spare))
    layers = [layer for layer in layers if (layer[2] - layer[3]).max() > 0.05]
    demand = [period.demand_kw for period in schedule.periods]
    served = [period.served_kw for period in schedule.periods]
    above, below = np.zeros((2, sheet.periods))
    lowest = sum((layer[3] for layer in layers), below).min()
    highest = max(*sum((layer[2] for layer in layers), above), *demand)
    title = "Supply in kW" + (", with charging below zero" if lowest < 0 else "")
    scale = sheet.scaled_panel(title, max(220, LEGEND_ROW * (len(layers) + 2)), lowest, highest)
    for label, look, given, taken in layers:
        for low, high in ((above, above + given), (below + taken, below)):
            if (high > low).any():
                sheet.add("path", "", label, d=sheet.band(scale, [*low], [*high]), **look)
        above, below = above + given, below + taken
    line: Look = {"stroke": sheet.ink, "fill": "none", "stroke_width": 1.3}
    lines = [("all loads", line | {"stroke_dasharray": "3 3"}), ("loads served", line)]
    for (label, look), values in zip(lines, (demand, served), strict=True):
        sheet.add("path", "", label, d=sheet.steps(scale, values), **look)
    sheet.legend(scale.top, [*lines, *(layer[:2] for layer in reversed(layers))])


def _load_rows(network: Network, on: dict[str, Floats]) -> list[tuple[str, list[_LoadRow]]]:
    """Returns the rows of each priority, highest first, in as much detail as there is room for."""
    priorities = sorted({load.priority for load in network.loads}, reverse=True)
    size = -(-len(priorities) // _MOST_BANDS) or 1
    classes, alike = [], []
    for some in (priorities[at : at + size] for at in range(0, len(priorities), size)):
        ids = [load.id for load in network.loads if some[-1] <= load.priority <= some[0]]
        name = f"priority {some[-1]:g}" + (f" to {some[0]:g}" if len(some) > 1 else "")
        classes.append((name, [_LoadRow(each, [each]) for each in ids]))
        patterns = defaultdict(list)
        for each in ids:
            patterns[on[each].tobytes()].append(each)
        alike.append([*patterns.values()])
    while sum(len(rows) for _, rows in classes) > _MOST_LOAD_ROWS:
        at = max(range(len(classes)), key=lambda at: (len(classes[at][1]), at))
        name, rows = classes[at]
        if len(alike[at]) < len(rows):
            rows = [
                _LoadRow(f"{len(ids):,} loads" if ids[1:] else ids[0], ids) for ids in alike[at]
            ]
        else:
            ids = [each for row in rows for each in row.ids]
            rows = [_LoadRow(f"share of {len(ids):,} loads", ids, is_band=True)]
        classes[at] = name, rows
    return classes


def _loads(sheet: Sheet, schedule: Schedule, network: Network) -> None:
    served = [set(period.served) for period in schedule.periods]
    on = {load.id: np.array([load.id in ids for ids in served], float) for load in network.loads}
    classes, critical = _load_rows(network, on), set(schedule.critical)
    heights = [_BAND if row.is_band else _ROW for _, rows in classes for row in rows]
    title = "Loads with supply"
    if any(not critical <= ids for ids in served):
        title += ", and in red the critical loads without it"
    y = sheet.panel(title, sum(heights) + 6 * len(classes)) + 3
    for name, rows in classes:
        share = np.mean([on[each] for row in rows for each in row.ids])
        is_critical = any(each in critical for row in rows for each in row.ids)
        label = f"{name}: on {_percent(share)}"
        sheet.legend(y + 1, [(label, {"fill": _CRITICAL if is_critical else _ON})])
        for row in rows:
            height = _BAND if row.is_band else _ROW
            scale = Scale(0, 1, y + 1, height - 2)
            level = np.mean([on[each] for each in row.ids], axis=0)
            tip = ", ".join(row.ids[:20]) + ", \u2026" * (len(row.ids) > 20)
            off: Look = (
                {"fill": _LOST}
                if critical.issuperset(row.ids)
                else {"fill": sheet.ink, "opacity": 0.07}
            )
            sheet.add("path", "", tip, d=sheet.band(scale, [*level], [1] * sheet.periods), **off)
            bar = sheet.band(scale, [0] * sheet.periods, [*level])
            sheet.add("path", "", tip, d=bar, fill=_CRITICAL if is_critical else _ON)
            sheet.text(LEFT - 8, y + height / 2 + 4, row.label, 21, text_anchor="end")
            y += height
        y += 6


def _percent(share: float) -> str:
    """Rounds a share, but never to all or nothing."""
    return f"{min(max(share, 0.01), 0.99) if 0 < share < 1 else share:.0%}"


def _energy(sheet: Sheet, schedule: Schedule, series: list[_Series]) -> None:
    first, lines = schedule.periods[0], []
    for each in series:
        if not (sources := [s for s in each.sources if s.id in first.energy_kwh]):
            continue
        used_kwh = sum(_drain_kw(s, first) for s in sources) * schedule.period_min / 60
        ends = each.total(schedule, lambda period, name: period.energy_kwh.get(name, 0))
        kwh = np.concatenate([[max(ends[0] + used_kwh, 0)], ends])
        full_kwh = max(sum(s.capacity_kwh or s.energy_kwh or 0 for s in sources), kwh.max(), 1e-6)
        lines.append((each, 100 * kwh / full_kwh, full_kwh))
    if not lines:
        return
    height = max(130, LEGEND_ROW * len(lines))
    scale, entries = sheet.scaled_panel("Fuel and charge, in % of full", height, 0, 100), []
    for each, levels, full_kwh in lines:
        points = " ".join(f"{sheet.x(at):.1f},{scale.y(v):.1f}" for at, v in enumerate(levels))
        look: Look = {"stroke": each.colour, "stroke_width": 2.2, "fill": "none"}
        sheet.add("polyline", "", each.label, points=points, stroke_linejoin="round", **look)
        entries.append((f"{each.label[:15]}: {full_kwh:,.0f} kWh", look))
    sheet.legend(scale.top, entries)


def _drain_kw(source: Source, period: Period) -> float:
    """Returns how fast a source's energy falls, since a schedule gives it only at periods' ends."""
    if (kw := period.p_kw.get(source.id)) is None:
        return 0.0
    efficiency = source.efficiency if source.technology == "storage" else 1
    return source.idle_kw + (kw / efficiency if kw > 0 else kw * efficiency)
