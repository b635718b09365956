"""The names in a scenario, against those in its network."""

from gridmend_contracts import InputError, Network
from gridmend_contracts import scenario as events


def without_alias(event: events.Event, network: Network) -> events.Event:
    """A branch goes by its own id from here on, so a repair meets its fault under any name."""
    if isinstance(event, events.Fault | events.Repair) and event.element.startswith("branch:"):
        for branch in network.branches:
            if event.element.removeprefix("branch:") in branch.aliases:
                return event.model_copy(update={"element": f"branch:{branch.id}"})
    return event


def check_names(scenario: events.Scenario, network: Network, origin: str) -> None:
    """Raises `InputError` where the scenario names something that the field lacks."""
    played = tuple(without_alias(event, network) for event in scenario.events)
    events.check_scenario(scenario.model_copy(update={"events": played}), network, origin)
    controllers = {s.controller or s.id for s in network.switches if s.controlled}
    controllers.update(filter(None, map(events.controller_of, network.sources)))
    for at, event in enumerate(played):
        named = event.controller if isinstance(event, events.Controller | events.Clock) else None
        if named and named not in controllers:
            place = f"{origin}: events[{at}].controller"
            raise InputError(f"{place}: no controlled switch has the controller {named!r}")
