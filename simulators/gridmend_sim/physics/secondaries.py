"""Finds the service transformers and secondaries, whose loading no switching can relieve."""

from collections import defaultdict

from gridmend_contracts import Branch, Network

LOW_VOLTAGE_KV = 1.0


def service_branches(network: Network) -> set[str]:
    """Returns the ids of the service transformers and of the low-voltage lines that they feed.

    A service transformer steps down to 1 kV or less. It has no switch, grid source or grid-forming
    generator on its low-voltage side.
    """
    low = {bus.id for bus in network.buses if bus.base_kv <= LOW_VOLTAGE_KV}
    touching: dict[str, list[Branch]] = defaultdict(list)
    for branch in network.branches:
        for bus in low.intersection((branch.from_bus, branch.to_bus)):
            touching[bus].append(branch)
    switched = {switch.branch for switch in network.switches}
    sheddable = {switch.load for switch in network.switches}
    active = {load.bus for load in network.loads if load.id in sheddable}
    active.update(s.bus for s in network.sources if s.kind == "grid" or s.grid_forming)
    found: set[str] = set()
    unseen = set(low)
    while unseen:
        buses, lines, transformers = [unseen.pop()], set[str](), set[str]()
        for bus in buses:
            for branch in touching[bus]:
                beyond = branch.to_bus if branch.from_bus == bus else branch.from_bus
                (lines if beyond in low else transformers).add(branch.id)
                if beyond in unseen:
                    unseen.remove(beyond)
                    buses.append(beyond)
        # Where transformers share a secondary, each one's switch is downstream of the others.
        below = lines | transformers if len(transformers) > 1 else lines
        if transformers and active.isdisjoint(buses) and switched.isdisjoint(below):
            found |= lines | transformers
    return found
