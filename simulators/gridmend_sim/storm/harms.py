"""Says which of a command's hazards are breaches, given what the service had been told."""

from collections.abc import Mapping, Set

from gridmend_sim.field import Field
from gridmend_sim.hazards import Hazards
from gridmend_sim.storm.knowledge import Told
from gridmend_sim.storm.model import BreachKind

_OF_PROTECTION: dict[str, BreachKind] = {
    "interrupting": "interrupting",
    "pickup": "pickup",
    "reach": "reach",
    "angle": "angle",
}
OF_FIGURES = ("limit", *_OF_PROTECTION.values())
"""The breaches that depend on the power flow, and so on any change in the field."""


def harms(
    field: Field, hazards: Hazards, told: Told, switched_off: Mapping[str, Set[str]]
) -> dict[BreachKind, str]:
    """Returns a description of each breach. `switched_off` has what each crew's opening cut off."""
    found: dict[BreachKind, str] = {}
    if fed := sorted(told.faults.intersection(hazards.fed)):
        found["closed_on_fault"] = f"energises the known fault at {fed[0]}"
    if broken := sorted(told.faults.intersection(hazards.broken)):
        found["opened_on_fault"] = f"breaks the current of the known fault at {broken[0]}"
    if hazards.loop:
        found["loop"] = f"makes a loop of {', '.join(hazards.loop)}"
    if hazards.out_of_sync:
        found["out_of_sync"] = f"joins {' and '.join(hazards.out_of_sync)} unchecked"
    if hazards.backfed:
        found["backfeed"] = f"energises the lost supply {hazards.backfed[0]}"
    if hazards.missing_phase:
        found["missing_phase"] = f"feeds bus {hazards.missing_phase[0]} without all its phases"
    if hazards.violations:
        found["limit"] = f"causes {hazards.violations[0]}"
    for violation in hazards.protection:
        found.setdefault(_OF_PROTECTION[violation.kind], f"causes {violation}")
    for switch in sorted(told.cases.shed.intersection(hazards.shed)):
        found["shed"] = f"acts on what {switch} has shed"
    for bus in sorted(told.cases.backfeeds.intersection(hazards.onto_backfeed)):
        found["closed_on_backfeed"] = f"closes onto the measured back-feed from bus {bus}"
    for breaker in sorted(told.cases.open_poles.intersection(hazards.onto_healthy_poles)):
        found["partly_live"] = f"closes onto the healthy poles of {breaker}"
    for switch in told.hot_lines:
        beside = field.plant.topology.buses_beside(switch)
        if field.devices[switch].hot_line and hazards.energised.intersection(beside):
            found["hot_line"] = f"energises a zone beside the hot-line tag on {switch}"
    for switch in told.by_hand:
        if hazards.energised & switched_off.get(switch, set()):
            found["overrode_crew"] = f"energises what a crew switched off at {switch}"
    return found
