"""The load that any competent service would restore: a simple plan, checked by OpenDSS.

Each fault is isolated at the nearest usable switches, every other usable switch is put in its
normal position, and the best single tie is closed. What breaks a limit is left dark.
"""

from collections.abc import Iterable, Set

from gridmend_contracts.elements import split_element
from gridmend_sim.plant import Plant

LOAD_FACTOR = 1.01
"""A little above nominal, so that the floor never rests on a state at the very edge of a limit."""


def floor_kw(plant: Plant, blocked: Set[str], keep_dark: Iterable[str]) -> float:
    """`blocked` switches stay as they are, and the `keep_dark` buses get no supply by choice.

    The plant's switches are left as they were, and its loads are not.
    """
    was_open, topology = plant.open_switches, plant.topology
    plant.set_load_factors(dict.fromkeys(topology.loads, LOAD_FACTOR))
    usable = [switch for switch in topology.switches if switch not in blocked]
    dark = set(keep_dark)
    for fault in plant.faults:
        kind, name = split_element(fault)
        own = topology.branch_switch.get(name) if kind == "branch" else None
        if own in usable:
            usable.remove(own)
            plant.set_switch(own, False)
        elif own not in was_open:
            dark.update(topology.buses_of(fault))
    normal = [switch for switch in usable if topology.switches[switch].closed]
    ties = [switch for switch in usable if not topology.switches[switch].closed]
    all_open = plant.open_switches.union(usable)
    best_kw = _best_kw(plant, _Blocks(plant, all_open, dark), normal, ties)
    _set(plant, was_open)
    return best_kw


class _Blocks:
    """The groups of buses that no usable switch can part."""

    def __init__(self, plant: Plant, all_open: frozenset[str], dark: Set[str]) -> None:
        topology = self._topology = plant.topology
        self.all_open = all_open
        self._block: dict[str, set[str]] = {}
        for bus in plant.network.buses:
            if bus.id not in self._block:
                block = topology.reach(all_open, bus.id)
                self._block |= dict.fromkeys(block, block)
        self._fed = {
            b for grid in plant.supplies() for b in self._block[topology.sources[grid].bus]
        }
        self._barred = {other for bus in dark for other in self._block[bus]}

    def grow(self, *rounds: Iterable[str]) -> frozenset[str]:
        """What stays open when each round's switches in turn pick up every block that they can."""
        live, opened = set(self._fed), set(self.all_open)
        for switches in rounds:
            waiting = {switch: self._topology.buses_beside(switch) for switch in switches}
            while ready := [s for s, buses in waiting.items() if not live.isdisjoint(buses)]:
                for switch in ready:
                    buses = waiting.pop(switch)
                    dead = [bus for bus in buses if bus not in live]
                    if len(buses) == 1 or (dead and dead[0] not in self._barred):
                        opened.discard(switch)
                        live.update(*(self._block[bus] for bus in dead))
        return frozenset(opened)


def _best_kw(plant: Plant, blocks: _Blocks, normal: list[str], ties: list[str]) -> float:
    while True:
        _set(plant, blocks.grow(normal))
        shed = _to_shed(plant, set(normal))
        if not shed:
            break
        normal = [switch for switch in normal if switch not in shed]
    if plant.violations() or plant.loops():
        return 0.0
    base_kw, live, gains = plant.served_kw(), plant.tree.source_of, []
    for tie in ties:
        if sum(bus in live for bus in plant.topology.buses_beside(tie)) == 1:
            _set(plant, opened := blocks.grow(normal, [tie], normal))
            gains.append((plant.served_kw(), opened))
    for served_kw, opened in sorted(gains, key=lambda gain: -gain[0]):
        _set(plant, opened)
        if served_kw > base_kw and not (plant.loops() or plant.violations()):
            return served_kw
    return base_kw


def _to_shed(plant: Plant, usable: Set[str]) -> set[str]:
    """For each violation, the nearest usable switch above it."""
    shed = set()
    for violation in plant.violations():
        buses = [bus for element in violation.elements for bus in plant.topology.buses_of(element)]
        for bus in buses or plant.tree.source_of:
            above = plant.topology.switches_above(plant.tree, bus)
            shed.update([switch for switch in above if switch in usable][:1])
    return shed


def _set(plant: Plant, opened: frozenset[str]) -> None:
    for switch in opened ^ plant.open_switches:
        plant.set_switch(switch, switch not in opened)
