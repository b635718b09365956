"""Reads the devices that switch an element: SwtControls, reclosers, relays and fuses."""

from contextlib import suppress

from gridmend.formats.opendss.engine import Engine, UnsettledError
from gridmend.formats.opendss.script import Script
from gridmend.formats.opendss.solved import Switchgear

DEVICES = ("swtcontrol", "recloser", "relay", "fuse")
_OTHER_CONTROLS = ("regcontrol", "capcontrol", "recloser", "relay", "fuse")
_STATIC = 0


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
        known = found.get(target, Switchgear(frozenset(), terminal - 1, False))
        found[target] = Switchgear(known.kinds | {kind}, known.terminal, known.locked or locked)
        if (said := script.positions.get(name)) and engine.circuit.SetActiveElement(target) >= 0:
            element = engine.circuit.ActiveCktElement
            opened = any(element.IsOpen(at + 1, 0) for at in range(element.NumTerminals))
            if said.lower().startswith("o") != (opened or not element.Enabled):
                state = "closed" if said.lower().startswith("o") else "open"
                script.notes.append(f"{name}: it says {said}, but OpenDSS leaves {target} {state}")
    return found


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
