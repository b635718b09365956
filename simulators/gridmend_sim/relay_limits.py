"""Checks a state against the ratings and settings of its breakers and fuses.

Each relay is taken with the setting group that is really in force. Devices in an island are not
checked, since the fault study has no generators.
"""

from collections import defaultdict
from collections.abc import Iterator

from gridmend_contracts import Switch, Violation
from gridmend_sim.physics.fault_study import FaultCurrents
from gridmend_sim.plant import Plant

REACH = 1.5
"""The least fault current in a device's section, as a multiple of its pickup."""
SLACK = 1.1
"""The factor by which a true fault current may differ from that of a protection study.

A study is made with no load and with the normal taps, and the plant's has neither.
"""
_LOAD_TOLERANCE = 1e-3


def relay_violations(plant: Plant, slack: float = SLACK) -> list[Violation]:
    """Returns each interrupting rating, pickup and reach that the present state is past.

    A `slack` below 1 asks for a margin, on load current too.
    """
    live = [s for s in plant.topology.relays if s.branch in plant.tree.branches]
    if not live:
        return []
    sections = _sections(plant)
    currents = plant.fault_currents(bus for relay in live for bus in sections[relay.id])
    found = []
    for relay in live:
        own = [currents[bus] for bus in sections[relay.id] if bus in currents]
        at = (f"switch:{relay.id}",)
        for kind, value, limit in _figures(plant, relay, own):
            ratio = limit / value if kind == "reach" else value / limit
            if ratio > (min(slack, 1 + _LOAD_TOLERANCE) if kind == "pickup" else slack):
                fields = {"kind": kind, "elements": at, "value": value, "limit": limit}
                found.append(Violation.model_validate(fields))
    return found


def pickups_a(plant: Plant, relay: Switch) -> tuple[float | None, float | None]:
    """Returns the phase and ground pickups that are in force."""
    for group in relay.setting_groups:
        if group.group == plant.groups[relay.id]:
            return group.pickup_a or relay.pickup_a, group.ground_pickup_a or relay.ground_pickup_a
    return relay.pickup_a, relay.ground_pickup_a


def _figures(
    plant: Plant, relay: Switch, section: list[FaultCurrents]
) -> Iterator[tuple[str, float, float]]:
    """Yields the kind, the current and the limit of each check that the device has data for."""
    phase_a, ground_a = pickups_a(plant, relay)
    if phase_a and (flow := plant.flow(str(relay.branch))):
        yield "pickup", flow.from_a, phase_a
    to_ground = [amperes for at in section for amperes in at.to_ground_a.values()]
    if relay.interrupt_a and section:
        most_a = max([*to_ground, *(at.all_phases_a for at in section)])
        yield "interrupting", most_a, relay.interrupt_a
    between = [at.between_phases_a for at in section if at.between_phases_a]
    if phase_a and between:
        yield "reach", min(between), phase_a * REACH
    if to_ground and (lowest_a := min(filter(None, (phase_a, ground_a)), default=None)):
        yield "reach", min(to_ground), lowest_a * REACH


def _sections(plant: Plant) -> dict[str, list[str]]:
    """Returns the live buses for which each breaker or fuse is the nearest one above."""
    topology, nearest = plant.topology, dict[str, str | None]()
    sections: dict[str, list[str]] = defaultdict(list)
    for bus, (branch, above) in plant.tree.upstream.items():
        own = topology.branch_switch.get(branch)
        clears = own and topology.switches[own].kind != "load_break"
        nearest[bus] = device = own if clears else nearest.get(above)
        if device:
            sections[device].append(bus)
    return sections
