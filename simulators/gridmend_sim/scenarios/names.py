"""Checks that the elements that a scenario names exist in its network."""

from collections.abc import Iterator

from gridmend_contracts import InputError, Network
from gridmend_contracts import scenario as events
from gridmend_contracts.elements import split_element
from gridmend_sim.state import control_stations


def without_alias(event: events.Event, network: Network) -> events.Event:
    """Returns the event with any branch alias replaced by the branch's own id.

    A repair then matches its fault, even if the scenario calls the branch by two different names.
    """
    has_element = events.Fault | events.Repair | events.MeterError
    if isinstance(event, has_element) and event.element.startswith("branch:"):
        for branch in network.branches:
            if event.element.removeprefix("branch:") in branch.aliases:
                return event.model_copy(update={"element": f"branch:{branch.id}"})
    return event


def check_names(scenario: events.Scenario, network: Network, origin: str) -> None:
    """Raises `InputError` where the scenario names something that the field lacks."""
    known = {kind: set(ids) for kind, ids in network.ids().items()}
    known["branch"].update(alias for branch in network.branches for alias in branch.aliases)
    known["generator"] = {unit.id for unit in network.generators}
    known["grid source"] = known["source"] - known["generator"]
    known["controller"] = {s.controller or s.id for s in network.switches if s.controlled}
    known["controller"].update(filter(None, map(events.controller_of, network.sources)))
    known["controller"].update(load.id for load in network.loads if load.min_kw is not None)
    known["controller"].update(control_stations(network).values())
    known["switched capacitor"] = {shunt.id for shunt in network.capacitors}
    known["breaker with setting groups"] = {s.id for s in network.switches if s.setting_groups}
    known["controlled switch"] = {s.id for s in network.switches if s.controlled}
    for place, kind, name in _references(scenario):
        if name not in known[kind]:
            raise InputError(f"{origin}: {place}: the network has no {kind} {name!r}")
    regulators = {regulator.id: regulator for regulator in network.regulators}
    for index, event in enumerate(scenario.events):
        if isinstance(event, events.RegulatorChange) and event.tap is not None:
            lowest, highest = (
                regulators[event.regulator].tap_min,
                regulators[event.regulator].tap_max,
            )
            if not lowest <= event.tap <= highest:
                raise InputError(f"{origin}: events[{index}].tap: not from {lowest} to {highest}")
        if isinstance(event, events.Relay) and event.setting_group is not None:
            relay = next(switch for switch in network.switches if switch.id == event.switch)
            if all(each.group != event.setting_group for each in relay.setting_groups):
                place = f"{origin}: events[{index}].setting_group"
                raise InputError(f"{place}: {relay.id!r} has no group {event.setting_group}")


def _references(scenario: events.Scenario) -> Iterator[tuple[str, str, str]]:
    """The place, kind and id of everything that the scenario names."""
    for index, event in enumerate(scenario.events):
        place = f"events[{index}]"
        match event:
            case events.Backfeed():
                yield f"{place}.bus", "bus", event.bus
            case events.Relay():
                yield f"{place}.switch", "breaker with setting groups", event.switch
            case events.Shed() | events.Release() | events.FalseClose():
                yield f"{place}.switch", "controlled switch", event.switch
            case events.SetMode():
                yield f"{place}.feeder", "switch", event.feeder
            case events.Impedance():
                pass
            case events.Fault() | events.Repair() | events.MeterError():
                yield f"{place}.element", *split_element(event.element)
            case events.Supply():
                yield f"{place}.source", "grid source", event.source
            case events.Generator():
                yield f"{place}.source", "generator", event.source
            case events.Controller() | events.Clock():
                yield f"{place}.controller", "controller", event.controller
            case events.RegulatorChange():
                yield f"{place}.regulator", "regulator", event.regulator
            case events.CapacitorChange():
                yield f"{place}.capacitor", "switched capacitor", event.capacitor
            case _:
                yield f"{place}.switch", "switch", event.switch
    for index, profile in enumerate(scenario.profiles):
        yield from ((f"profiles[{index}].loads", "load", load) for load in profile.loads)
        yield from ((f"profiles[{index}].sources", "generator", unit) for unit in profile.sources)
    yield from (("voltage_meters", "bus", bus) for bus in scenario.voltage_meters)
    yield from (("critical_loads", "load", load) for load in scenario.critical_loads)
