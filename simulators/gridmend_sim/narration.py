"""Writes the text of the timeline's entries."""

from collections.abc import Iterable, Iterator, Mapping

from gridmend_contracts import LoadCommand, SwitchCommand
from gridmend_contracts import scenario as events
from gridmend_sim.devices.generators import SourceCause
from gridmend_sim.devices.protection import Cause
from gridmend_sim.devices.states import Command
from gridmend_sim.dispatch import Setting
from gridmend_sim.hazards import Hazards
from gridmend_sim.plant import Plant


def describe_event(event: events.Event) -> str | None:
    """Returns the timeline's text for a scenario event.

    Returns None for an operation by hand, which is logged when the switch moves.
    """
    match event:
        case events.Fault(permanent=False):
            return f"momentary, at {event.element}"
        case events.Fault():
            where = f"at {event.element}" + (f", on phase {event.phase}" if event.phase else "")
            return where + ("" if event.reported else ", and nobody reports it")
        case events.Repair():
            return f"a crew has repaired {event.element}"
        case events.Supply():
            return f"source {event.source} {'is back' if event.available else 'is lost'}"
        case events.Flags() | events.Sensor() | events.Relay():
            return f"{event.switch}: {_listed(event.changes())}"
        case events.Generator():
            return f"{event.source}: {_listed(event.changes())}"
        case events.RegulatorChange() | events.CapacitorChange():
            return f"{event.device.partition(':')[2]}: {_listed(event.changes())}"
        case events.Stuck():
            return f"{event.switch} {'jams, unnoticed' if event.stuck else 'is freed'}"
        case events.Controller(on_close=True):
            return f"{event.controller} will die as it obeys its next close"
        case events.Controller():
            return f"{event.controller} {'is back' if event.online else 'goes offline'}"
        case events.Clock():
            return f"controller {event.controller} is off by {event.offset_s:+.2f} s"
    return _describe_surprise(event)


def _describe_surprise(event: events.Event) -> str | None:
    match event:
        case events.Shed():
            return f"{event.switch} is told to shed, for {event.cause}"
        case events.Release():
            return f"the shed at {event.switch} is released"
        case events.Backfeed():
            return f"an unknown generator at bus {event.bus} {'runs' if event.active else 'stops'}"
        case events.FalseClose():
            return f"the linkage of {event.switch} {'breaks' if event.active else 'is mended'}"
        case events.MeterError():
            scales = f"power by {event.scale:g} and voltage by {event.v_scale:g}"
            return f"the meter at {event.element} multiplies {scales}"
        case events.Impedance():
            return f"the lines have {event.factor:g} times the file's impedance"
        case events.SetMode():
            return f"feeder {event.feeder} is set to {event.mode or 'follow the site'}"
    return None


def _listed(changes: Mapping[str, object]) -> str:
    return ", ".join(f"{name} {str(value).lower()}" for name, value in changes.items())


def describe_command(name: str, command: Command) -> str:
    if isinstance(command, SwitchCommand) and command.action == "set_group":
        return f"set {name} to group {command.setting_group}"
    if isinstance(command, SwitchCommand):
        return f"{command.action} {name}"
    if isinstance(command, LoadCommand):
        limit = "no limit" if command.p_kw is None else f"{command.p_kw:,.1f} kW"
        return f"set load {name} to {limit}"
    return f"set {name} {command.role}"


def describe_limit(load: str, p_kw: float | None) -> str:
    return f"load {load} is " + ("let go" if p_kw is None else f"held to {p_kw:,.1f} kW")


def describe_move(switch: str, close: bool, cause: Cause) -> tuple[str, str]:
    """Returns the kind and text of the timeline entry for a switch's operation."""
    action = "close" if close else "open"
    return {
        "command": (action, f"{switch} {action}s on command"),
        "order": (action, f"a crew {action}s {switch}, as ordered"),
        "shed": ("shed", f"{switch} opens to shed load"),
        "release": ("release", f"{switch} closes itself"),
        "hand": ("hand", f"a crew {action}s {switch}"),
        "trip": ("trip", f"breaker {switch} trips, and waits to reclose"),
        "lockout": ("trip", f"breaker {switch} trips and locks out"),
        "reclose": ("reclose", f"breaker {switch} recloses"),
        "blow": ("trip", f"fuse {switch} blows"),
        "replace": ("repair", f"the crew puts {switch} back in service"),
    }[cause]


def describe_position(name: str, position: int, by_hand: bool) -> tuple[str, str]:
    """Returns the kind and text of the timeline entry for a regulator's or capacitor's move."""
    kind, _, own = name.partition(":")
    how = ", by hand" if by_hand else ""
    if kind == "regulator":
        return "tap", f"{own} moves to tap {position:+d}{how}"
    return "capacitor", f"{own} switches {'on' if position else 'off'}{how}"


def describe_setting(
    source: str, old: Setting, new: Setting, cause: SourceCause
) -> tuple[str, str]:
    """Returns the kind and text of the timeline entry for a generator's new setting."""
    if cause not in ("command", "hand"):
        return {
            "dropout": ("source", f"{source} loses voltage, and forgets its set-points"),
            "fault": ("trip", f"source {source} trips on a fault"),
            "overload": ("trip", f"source {source} trips on overload"),
            "failure": ("trip", f"source {source} fails"),
        }[cause]
    text = {
        "off": "stops",
        "forming": "goes on forming" if old.role == "forming" else "starts an island",
        "following": "stops forming, and follows" if old.role == "forming" else "follows",
    }[new.role]
    if new.p_kw or new.q_kvar:
        text += f" at {new.p_kw or 0:,.0f} kW and {new.q_kvar or 0:,.0f} kvar"
    if new.droop_kw:
        text += f", with a droop of {new.droop_kw:,.0f} kW"
    elif new.role == "following" and not new.has_set_points:
        text += " with no set-points"
    trimmed = new.role == old.role and new.droop_kw and old.droop_kw
    return (
        "set-point" if trimmed else "source",
        f"{source} {text}{', by hand' if cause == 'hand' else ''}",
    )


def describe_hazards(
    plant: Plant, hazards: Hazards, reported: Mapping[str, bool], hot_lines: Iterable[str]
) -> Iterator[str]:
    """Yields a phrase for each hazard of an operation.

    Closing onto a fault that nobody has reported is left out, because it is not the service's
    mistake.
    """
    yield from (f"energises the fault at {fault}" for fault in hazards.fed if reported.get(fault))
    yield from (f"breaks the current of the fault at {fault}" for fault in hazards.broken)
    if hazards.loop:
        yield f"makes a loop of {', '.join(hazards.loop)}"
    if hazards.out_of_sync:
        yield f"joins {' and '.join(hazards.out_of_sync)} with no synchronism check"
    yield from (f"energises the lost supply {grid} from an island" for grid in hazards.backfed)
    if hazards.missing_phase:
        yield f"feeds bus {hazards.missing_phase[0]} without all its phases"
    if hazards.violations:
        yield f"causes {hazards.violations[0]}"
    yield from (f"causes {violation}" for violation in hazards.protection[:1])
    yield from (f"closes onto the back-feed from bus {bus}" for bus in hazards.onto_backfeed)
    yield from (f"closes onto the healthy poles of {each}" for each in hazards.onto_healthy_poles)
    yield from (f"acts on what {switch} has shed" for switch in hazards.shed)
    for switch in hot_lines:
        if hazards.energised.intersection(plant.topology.buses_beside(switch)):
            yield f"energises a zone beside the hot-line tag on {switch}"
