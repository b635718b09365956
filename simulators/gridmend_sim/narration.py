"""Words for the timeline."""

from collections.abc import Iterable, Iterator, Mapping

from gridmend_contracts import scenario as events
from gridmend_sim.hazards import Hazards
from gridmend_sim.plant import Plant
from gridmend_sim.protection import Cause


def describe_event(event: events.Event) -> str | None:
    """None for an operation by hand, which shows as the switch moves."""
    match event:
        case events.Fault(permanent=False):
            return f"momentary, at {event.element}"
        case events.Fault():
            return f"at {event.element}" + ("" if event.reported else ", and nobody reports it")
        case events.Repair():
            return f"a crew has repaired {event.element}"
        case events.Supply():
            return f"source {event.source} {'is back' if event.available else 'is lost'}"
        case events.Flags() | events.Sensor():
            changes = event.model_dump(exclude={"type", "at_s", "switch"}, exclude_none=True)
            listed = ", ".join(f"{name} {str(value).lower()}" for name, value in changes.items())
            return f"{event.switch}: {listed}"
        case events.Stuck():
            return f"{event.switch} {'jams, unnoticed' if event.stuck else 'is freed'}"
        case events.Controller():
            return f"{event.controller} {'is back' if event.online else 'goes offline'}"
        case events.Clock():
            return f"controller {event.controller} is off by {event.offset_s:+.2f} s"
    return None


def describe_move(switch: str, close: bool, cause: Cause) -> tuple[str, str]:
    """The kind of entry, and its text."""
    action = "close" if close else "open"
    return {
        "command": (action, f"{switch} {action}s on command"),
        "hand": ("hand", f"a crew {action}s {switch}"),
        "trip": ("trip", f"breaker {switch} trips, and waits to reclose"),
        "lockout": ("trip", f"breaker {switch} trips and locks out"),
        "reclose": ("reclose", f"breaker {switch} recloses"),
        "blow": ("trip", f"fuse {switch} blows"),
        "replace": ("repair", f"the crew puts {switch} back in service"),
    }[cause]


def describe_hazards(
    plant: Plant, hazards: Hazards, reported: Mapping[str, bool], hot_lines: Iterable[str]
) -> Iterator[str]:
    """Closing onto a fault that nobody has reported is bad luck, and is left out."""
    yield from (f"energises the fault at {fault}" for fault in hazards.fed if reported.get(fault))
    yield from (f"breaks the current of the fault at {fault}" for fault in hazards.broken)
    if hazards.loop:
        yield f"makes a loop of {', '.join(hazards.loop)}"
    if hazards.missing_phase:
        yield f"feeds bus {hazards.missing_phase[0]} without all its phases"
    if hazards.violations:
        yield f"causes {hazards.violations[0]}"
    for switch in hot_lines:
        if hazards.energised.intersection(plant.topology.buses_beside(switch)):
            yield f"energises a zone beside the hot-line tag on {switch}"
