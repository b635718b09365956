"""Converts the tap and shunt controllers that are saved in a net.

Only their settings are read. None of their code is run.
"""

from collections.abc import Iterator

from gridmend.formats.fields import Fields, tidy
from gridmend.formats.pandapower.draft import Draft
from gridmend.formats.pandapower.tables import Row
from gridmend.formats.pandapower.taps import turns

_TAP_CONTROLS = ("DiscreteTapControl", "ContinuousTapControl")
_SHUNT_CONTROL = "DiscreteShuntController"
# The width of the voltage band given to a continuous tap control, in tap steps. The band is wider
# than a step, so that one tap change cannot jump across it.
_BAND_IN_STEPS = 1.25
_OTHER_END = {"from": "to", "to": "from"}


def add_regulators(draft: Draft) -> None:
    moved: set[Row] = set()
    for row, kind, settings in _controllers(draft):
        if kind not in (*_TAP_CONTROLS, _SHUNT_CONTROL):
            draft.note(row, "left out, as there is no model for it here")
        for at, unit in enumerate(_transformers(draft, settings) if kind in _TAP_CONTROLS else ()):
            if unit in moved:
                draft.note(row, "left out, as another controller moves the same taps")
            elif fields := _regulator(draft, unit, settings, at):
                moved.add(unit)
                draft.add("regulators", draft.ids[unit], **fields)


def shunt_controls(draft: Draft) -> dict[Row, Fields]:
    """Returns the control settings of each shunt that has a controller."""
    found = {}
    for _, kind, settings in _controllers(draft):
        if kind == _SHUNT_CONTROL:
            shunt = draft.net.follow(settings, "shunt_index", "shunt")
            bus = draft.net.follow(settings, "controlled_bus")
            v_pu, within_pu = settings.positive("vm_set_pu"), abs(settings.number("tol", 1e-3))
            if draft.reaches(settings, bus):
                found[shunt] = {
                    "on_below_pu": tidy(v_pu - within_pu),
                    "off_above_pu": tidy(v_pu + within_pu),
                    "sensing": {"bus": draft.ids[bus]},
                }
    return found


def _controllers(draft: Draft) -> Iterator[tuple[Row, str, Row]]:
    """Yields each controller in service as its row, its class name and its settings."""
    return ((row, *row.saved_object()) for row in draft.net.rows("controller") if row.in_service)


def _transformers(draft: Draft, settings: Row) -> Iterator[Row]:
    # Before pandapower 3, these were `trafotable` and `tid`.
    table = settings.text("element") or settings.text("trafotable") or "trafo"
    column = "tid" if settings.has("tid") else "element_index"
    for index in settings.numbers(column):
        unit = draft.net.get(table, int(index)) if table in ("trafo", "trafo3w") else None
        if unit is None:
            raise settings.error(column, f"there is no {table:.60} {index:g}")
        yield unit


def _regulator(draft: Draft, unit: Row, settings: Row, at: int) -> Fields | None:
    tapped = draft.windings.get((unit, unit.text("tap_side")))
    held = draft.windings.get((unit, settings.text("side") or "lv"))
    taps = _taps(draft, unit) if tapped and held else None
    if not (tapped and held and taps):
        draft.note(settings, "left out, as its transformer has no taps that change its ratio")
        return None
    if settings.has("vm_lower_pu", "vm_upper_pu"):
        low, high = (_entry(settings, key, at) for key in ("vm_lower_pu", "vm_upper_pu"))
        v_pu, band_pu = (low + high) / 2, high - low
    else:
        draft.note(settings, "its tap moves in whole steps")
        v_pu, band_pu = _entry(settings, "vm_set_pu", at), _BAND_IN_STEPS * abs(taps["step_pu"])
    if min(v_pu, band_pu) <= 0:
        raise settings.error("vm_upper_pu", "the band must have a width, and lie above 0")
    # In a three-winding transformer, the regulated winding may be on another branch than the taps.
    apart = held.branch != tapped.branch
    return taps | {
        "branch": tapped.branch,
        "side": _OTHER_END[tapped.end] if apart else held.end,
        "tap_side": tapped.end,
        "sensing": {"bus": held.bus} if apart else None,
        "v_pu": tidy(v_pu),
        "band_pu": tidy(band_pu),
    }


def _entry(settings: Row, column: str, at: int) -> float:
    """Returns a controller's setting for its transformer number `at`.

    A controller of several transformers has either one value for all, or one value for each.
    """
    values = settings.numbers(column)
    return values[min(at, len(values) - 1)]


def _taps(draft: Draft, unit: Row) -> Fields | None:
    """Returns a transformer's tap position, range and step, or None if no tap changes its ratio."""
    if not unit.has("tap_pos", "tap_min", "tap_max"):
        return None
    position = unit.number("tap_pos")
    tap, least, most = (round(unit.number(f"tap_{key}")) for key in ("pos", "min", "max"))
    now, first, last = (abs(turns(draft.net, unit, at)) for at in (position, least, most))
    if most <= least or abs(last - first) < 1e-9:
        return None
    if unit.flag("tap_dependency_table") or unit.number("tap_step_degree", 0) % 180:
        draft.note(unit, "as its tap moves, only its ratio changes, and in even steps")
    step_pu = (last - first) / (most - least)
    return {
        "tap": tap,
        "tap_min": min(least, tap),
        "tap_max": max(most, tap),
        "step_pu": tidy(step_pu, 12),
        "ratio": tidy(now - tap * step_pu, 12),
    }
