"""Says which switches the service need not use, and which buses it may leave dark, in the end.

These may stay dark: zones beside a hot-line tag, anything that is normally fed through a switch
that a crew opened unasked or that is shed, a dead section with an unknown generator, and the dead
parts of a feeder in `off` or `advise`. Manual switches count as usable only in a storm with crews.
"""

from collections.abc import Set

from gridmend_sim import dark_areas
from gridmend_sim.feeder_modes import feeder_buses
from gridmend_sim.field import Field
from gridmend_sim.storm.knowledge import Knowledge


def exemptions(field: Field, knowledge: Knowledge) -> tuple[set[str], set[str]]:
    """Returns the switches that a plan need not use, and the buses that it need not supply."""
    plant, topology = field.plant, field.plant.topology
    blocked = {switch for switch, device in field.devices.items() if device.block()}
    # The crews' plan comes after the one for a feeder in `advise`, which nobody here approves.
    if field.scenario.crew_travel_s is not None and "advise" not in field.operator.modes.values():
        blocked.difference_update(s.id for s in plant.network.switches if s.is_manual)
    shunned = [s for s, device in field.devices.items() if device.hot_line or device.shows_closed]
    dark = {bus for switch in shunned for bus in topology.buses_beside(switch)}
    # What a crew has switched off is the crew's to switch on again.
    changes = (c for c in knowledge.changes if c.cause == "hand" and c.was is True)
    by_hand = {change.element.removeprefix("switch:") for change in changes}
    # A shed whose report was lost looks just the same.
    sheds = (c.element.removeprefix("switch:") for c in knowledge.changes if c.cause == "shed")
    by_hand.update(s for s in sheds if s in plant.shed or s not in knowledge.cases.ever_shed)
    ties = {switch.id for switch in plant.network.switches if not switch.closed}
    if plant.grids or by_hand:
        left_live = topology.trace(ties | by_hand, plant.grids).source_of
        dark.update(bus.id for bus in plant.network.buses if bus.id not in left_live)
    blocked.update(by_hand.intersection(topology.load_switch.values(), plant.open_switches))
    # An island whose reference takes no commands can be neither stopped nor joined.
    for source in plant.forming():
        if field.panels[source].block():
            dark |= topology.reach(plant.open_switches, topology.sources[source].bus)
    untouched, kept_dark = _of_the_cases(field, blocked)
    blocked.update(plant.shed, (s for s, device in field.devices.items() if device.broken_linkage))
    blocked.update(s for s in topology.switches if untouched.intersection(topology.buses_beside(s)))
    return blocked, dark | kept_dark


def _of_the_cases(field: Field, blocked: Set[str]) -> tuple[set[str], set[str]]:
    """Returns the buses at which no switch need be operated, and those that may stay dark."""
    plant, topology = field.plant, field.plant.topology
    untouched = set(dark_areas.back_fed(plant)).union(*plant.shed.values())
    seeds = [*untouched, *plant.unknown_generators]
    seeds += (bus for breaker in plant.shed for bus in topology.buses_beside(breaker))
    dead = (bus for bus in seeds if not plant.is_live(bus))
    dark = untouched.union(*(topology.reach(plant.open_switches, bus) for bus in dead))
    for head in field.operator.modes:
        buses = feeder_buses(plant, head, field.operator.modes)
        untouched |= buses
        dark.update(bus for bus in buses if not plant.is_live(bus))
    # Nothing may close onto a breaker's healthy poles.
    for breaker in plant.open_pole:
        beside = topology.buses_beside(breaker)
        if breaker in blocked or untouched.intersection(beside):
            dark.update(bus for bus in beside if not plant.is_live(bus))
    return untouched, dark
