"""Reads the devices that switch an element: SwtControls, reclosers, relays and fuses."""

from collections.abc import Iterator
from contextlib import suppress

from gridmend.formats.opendss.engine import Engine, UnsettledError
from gridmend.formats.opendss.numbers import tidy
from gridmend.formats.opendss.script import Script
from gridmend.formats.opendss.solved import Switchgear

DEVICES = ("swtcontrol", "recloser", "relay", "fuse")
_OTHER_CONTROLS = ("regcontrol", "capcontrol", "recloser", "relay", "fuse")
_STATIC = 0
# For each kind of device: a switch's field, the property that sets it, and that of its curve.
_SETTINGS = {
    "recloser": (
        ("pickup_a", "phasetrip", "phasedelayed"),
        ("ground_pickup_a", "groundtrip", "grounddelayed"),
    ),
    "relay": (
        ("pickup_a", "phasetrip", "phasecurve"),
        ("ground_pickup_a", "groundtrip", "groundcurve"),
    ),
    "fuse": (("pickup_a", "ratedcurrent", "fusecurve"),),
}


def find_gear(script: Script, names: list[str]) -> dict[str, Switchgear]:
    """Returns the switchgear of each switched element, by the element's full name.

    The circuit must be solved first. A note is added where a SwtControl's stated position differs
    from the solved one.
    """
    engine = script.engine
    found: dict[str, Switchgear] = {}
    for name in _enabled(engine, [name for name in names if name.startswith(DEVICES)]):
        engine.circuit.SetActiveElement(name)
        kind, target = name.partition(".")[0], engine.text("switchedobj").lower()
        terminal = int(engine.number("switchedterm"))
        locked = kind == "swtcontrol" and engine.text("lock") == "Yes"
        known = found.get(target, Switchgear(frozenset(), terminal - 1, False, {}))
        pickups_a = dict(known.pickups_a)
        for field, amperes in _pickups_a(engine, kind, target):
            pickups_a[field] = min(amperes, pickups_a.get(field, amperes))
        found[target] = Switchgear(
            known.kinds | {kind}, known.terminal, known.locked or locked, pickups_a
        )
        if (said := script.positions.get(name)) and engine.circuit.SetActiveElement(target) >= 0:
            element = engine.circuit.ActiveCktElement
            opened = any(element.IsOpen(at + 1, 0) for at in range(element.NumTerminals))
            if said.lower().startswith("o") != (opened or not element.Enabled):
                state = "closed" if said.lower().startswith("o") else "open"
                script.notes.append(f"{name}: it says {said}, but OpenDSS leaves {target} {state}")
    return found


def _pickups_a(engine: Engine, kind: str, target: str) -> Iterator[tuple[str, float]]:
    """Yields the currents at which the active device starts to trip, each with its switch field.

    A setting multiplies the currents of a curve. One that is left at OpenDSS's default of 1 gives
    no pickup, and nor does a device that watches another line or is no overcurrent relay.
    """
    if kind not in _SETTINGS or engine.text("monitoredobj").lower() != target:
        return
    if not target.startswith("line.") or (
        kind == "relay" and engine.text("type").lower() != "current"
    ):
        return
    given = [
        (field, engine.number(trip), engine.text(curve)) for field, trip, curve in _SETTINGS[kind]
    ]
    for field, multiplier, curve in given:
        if multiplier > 1 and curve.lower() not in ("", "none"):
            engine.run(f'select "tcc_curve.{curve}"')
            if (least := min(map(float, engine.words("c_array")), default=0)) > 0:
                yield field, tidy(multiplier * least)


def finish_switching(engine: Engine, names: list[str]) -> None:
    """Makes OpenDSS carry out the actions that SwtControls still have pending.

    Outside static control mode, OpenDSS queues such an action for a later time, which a snapshot
    never reaches. So the circuit is solved once in static mode, with the other controls disabled.
    """
    solution = engine.circuit.Solution
    mode = solution.ControlMode
    if mode == _STATIC or not any(name.startswith("swtcontrol.") for name in names):
        return
    others = _enabled(engine, [name for name in names if name.startswith(_OTHER_CONTROLS)])
    _enable(engine, others, False)
    solution.ControlMode = _STATIC
    with suppress(UnsettledError):
        engine.run("solve")
    solution.ControlMode = mode
    _enable(engine, others, True)


def _enabled(engine: Engine, names: list[str]) -> list[str]:
    circuit = engine.circuit
    return [
        n for n in names if circuit.SetActiveElement(n) >= 0 and circuit.ActiveCktElement.Enabled
    ]


def _enable(engine: Engine, names: list[str], enabled: bool) -> None:
    for name in names:
        engine.circuit.SetActiveElement(name)
        engine.circuit.ActiveCktElement.Enabled = enabled
