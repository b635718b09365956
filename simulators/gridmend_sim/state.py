"""The true state of the plant's switches, sources, taps, faults and loads, and what has supply."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

from gridmend_contracts import Network
from gridmend_contracts.controls import CapacitorControl, Regulator
from gridmend_contracts.elements import split_element
from gridmend_contracts.parts import AtBus
from gridmend_sim.dispatch import Setting, Unit
from gridmend_sim.physics.taps import Positions
from gridmend_sim.physics.topology import Feed, Topology, Tree
from gridmend_sim.physics.unbalanced.conductors import Conductors

_SWITCHING_STATE = ("tree", "absent_phases", "solution")


class PlantState:
    """The part of the plant's state that needs no power flow.

    Derived values, such as `tree`, are computed on first use and kept until the state changes.
    """

    def __init__(self, network: Network) -> None:
        self.network, self.balanced = network, network.balanced
        self.topology = Topology(network)
        self.conductors = Conductors(network)
        self.bus_index = {bus.id: at for at, bus in enumerate(network.buses)}
        self.branch_index = {branch.id: at for at, branch in enumerate(network.branches)}
        self._nominal_kva = {load.id: load.total_kva for load in network.loads}
        self.grids = tuple(source.id for source in network.sources if source.kind == "grid")
        self.generators = tuple(network.generators)
        self.controls = controls_of(network)
        # When two forming generators are joined, the one ranked first holds the voltage.
        able = (unit for unit in self.generators if unit.grid_forming)
        self._ranked = sorted(able, key=lambda u: (-len(u.phases), -Unit(u).available_kw))
        self.reset()

    def reset(self) -> None:
        """Returns everything to its state in the network file."""
        self._opened = {switch.id for switch in self.network.switches if not switch.closed}
        self._lost: set[str] = set()
        self._faults: list[str] = []
        self._factors: Mapping[str, float] = {}
        self.limits_kw: Mapping[str, float] = {}
        self.units = {unit.id: Unit(unit) for unit in self.generators}
        self.positions: Positions = {
            **{f"regulator:{regulator.id}": regulator.tap for regulator in self.network.regulators},
            **{f"capacitor:{shunt.id}": int(shunt.closed) for shunt in self.network.capacitors},
        }
        self.manual = frozenset(name for name, each in self.controls.items() if not _is_auto(each))
        self.stuck: frozenset[str] = frozenset()
        """The regulators and capacitors that are jammed, though they may still report `auto`."""
        self.impedance_factor = 1.0
        self.fault_phase: dict[str, int] = {}
        """The phase of each fault that is on one phase alone."""
        self.open_pole: dict[str, int] = {}
        """The breakers that have opened one pole, with its phase. They count as open switches."""
        self.shed: dict[str, frozenset[str]] = {}
        """The switches that have shed load, each with the buses that it fed."""
        self.unknown_generators: dict[str, float] = {}
        """The buses with a running generator that the network lacks, each with its pu voltage."""
        self._forget(*_SWITCHING_STATE)
        relays = (relay for relay in self.topology.relays if relay.setting_groups)
        self.groups = {r.id: self.group_due(r.id, r.setting_groups[0].group) for r in relays}
        """The setting group that is in force at each relay that has groups."""

    def group_due(self, switch: str, otherwise: int) -> int:
        """Returns a breaker's setting group for the direction in which it is fed now."""
        relay = self.topology.switches[switch]
        fed = (self.tree.upstream.get(bus, ("",))[0] for bus in self.topology.buses_beside(switch))
        feeds = {
            feed
            for feed, by in zip(("reverse", "forward"), fed, strict=False)
            if by == relay.branch
        }
        return next((each.group for each in relay.setting_groups if each.feed in feeds), otherwise)

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Undoes the `with` block's changes to switches, generators, loads, taps and capacitors."""
        was = set(self._opened), dict(self.units), self._factors, self.limits_kw
        controls = self.positions, self.manual, self.stuck, dict(self.groups)
        impedance_factor = self.impedance_factor
        try:
            yield
        finally:
            self._opened, self.units, self._factors, self.limits_kw = was
            self.positions, self.manual, self.stuck, self.groups = controls
            self.impedance_factor = impedance_factor
            self._forget(*_SWITCHING_STATE)

    def set_switch(self, switch: str, closed: bool) -> None:
        if closed != self.is_closed(switch):
            self._opened ^= {switch}
            self._forget(*_SWITCHING_STATE)

    def set_supply(self, source: str, available: bool) -> None:
        (self._lost.discard if available else self._lost.add)(source)
        self._forget(*_SWITCHING_STATE)

    def set_source(self, source: str, setting: Setting) -> None:
        if setting != self.units[source].setting:
            self.units[source] = replace(self.units[source], setting=setting)
            self._forget(*_SWITCHING_STATE)

    def set_source_factors(self, factors: Mapping[str, float]) -> None:
        """Scales the power that generators have available."""
        for source, factor in factors.items():
            if factor != self.units[source].factor:
                self.units[source] = replace(self.units[source], factor=factor)
                self._forget("solution")

    def set_positions(self, moved: Positions) -> None:
        if not moved.items() <= self.positions.items():
            self.positions = {**self.positions, **moved}
            self._forget("solution")

    def set_manual(self, name: str, manual: bool) -> None:
        self.manual = self.manual | {name} if manual else self.manual - {name}

    def set_stuck(self, name: str, stuck: bool) -> None:
        self.stuck = self.stuck | {name} if stuck else self.stuck - {name}

    def set_impedance(self, factor: float) -> None:
        """Makes every branch's impedance a multiple of the one in the network file."""
        if factor != self.impedance_factor:
            self.impedance_factor = factor
            self._forget("solution")

    def set_fault(self, element: str, active: bool, phase: int | None = None) -> None:
        self._faults = [fault for fault in self._faults if fault != element]
        self.fault_phase.pop(element, None)
        if phase:
            self.fault_phase[element] = phase
        if active:
            self._faults.append(element)
        if self.is_grid(element):
            self._forget(*_SWITCHING_STATE)

    def set_load_factors(self, factors: Mapping[str, float]) -> None:
        """Scales loads from their nominal power. A load that is not named has a factor of 1."""
        if factors != self._factors:
            self._factors = dict(factors)
            self._forget("solution")

    def set_limit(self, load: str, p_kw: float | None) -> None:
        """Curtails a load to `p_kw` at rated voltage, or lifts its limit if `p_kw` is None.

        The load keeps its power factor.
        """
        others = {name: kw for name, kw in self.limits_kw.items() if name != load}
        self.limits_kw = others if p_kw is None else others | {load: p_kw}
        self._forget("solution")

    def lift_limits(self) -> None:
        for load in self.limits_kw:
            self.set_limit(load, None)

    def load_factor(self, load: str) -> float:
        """Returns a load's present demand as a multiple of its nominal power."""
        factor, nominal_kw = self._factors.get(load, 1.0), self._nominal_kva[load].real
        if load in self.limits_kw and nominal_kw > 0:
            return min(factor, self.limits_kw[load] / nominal_kw)
        return factor

    @property
    def can_move(self) -> bool:
        """Whether any regulator or capacitor is free to move by itself."""
        return len(self.manual | self.stuck) < len(self.controls)

    @property
    def faults(self) -> tuple[str, ...]:
        return tuple(self._faults)

    @property
    def open_switches(self) -> frozenset[str]:
        return frozenset(self._opened)

    def is_closed(self, switch: str) -> bool:
        return switch not in self._opened

    def is_grid(self, element: str) -> bool:
        kind, name = split_element(element)
        return kind == "source" and name in self.grids

    @cached_property
    def tree(self) -> Tree:
        return self.topology.trace(self._opened, self.supplies(), self.forming())

    @cached_property
    def absent_phases(self) -> dict[str, frozenset[int]]:
        """The phases that live buses lack, from the sources outwards."""
        return {} if self.balanced else self.conductors.absent(self.tree)

    def supplies(self) -> list[str]:
        """The grid sources that have their upstream supply."""
        return [g for g in self.grids if g not in self._lost and f"source:{g}" not in self._faults]

    def forming(self) -> list[str]:
        """Returns the generators in the `forming` role, in their order of rank as references."""
        return [unit.id for unit in self._ranked if self.units[unit.id].setting.role == "forming"]

    def paralleled(self) -> list[str]:
        """Returns the forming generators that are joined to the grid or to an island's reference.

        Such a generator acts as a follower.
        """
        return [source for source in self.forming() if source not in self.tree.references]

    def backfeeds(self) -> dict[str, str]:
        """Each lost grid source that an island energises, with that island's reference."""
        tree, sources = self.tree, self.topology.sources
        feeding = {grid: tree.source_of.get(sources[grid].bus, grid) for grid in self.grids}
        return {grid: source for grid, source in feeding.items() if source in tree.references}

    def running(self) -> dict[str, Unit]:
        """Returns the generators that are switched on and have voltage on all their phases."""
        units = self.units.items()
        return {
            name: u for name, u in units if u.setting.role != "off" and self.has_supply(u.source)
        }

    def loads_of(self, source: str) -> list[str]:
        """Returns the loads that one grid source or one island's reference supplies."""
        loads, source_of = self.network.loads, self.tree.source_of
        return [x.id for x in loads if source_of.get(x.bus) == source and self.is_served(x.id)]

    def is_live(self, bus: str) -> bool:
        return bus in self.tree.source_of

    def is_served(self, load: str) -> bool:
        connected = self.topology.load_switch.get(load) not in self._opened
        return connected and self.has_supply(self.topology.loads[load])

    def has_supply(self, part: AtBus) -> bool:
        """Whether a load or generator has supply on every phase that it is connected to."""
        absent = self.absent_phases.get(part.bus)
        return part.bus in self.tree.source_of and (not absent or absent.isdisjoint(part.phases))

    def served_kw(self) -> float:
        """Returns the nominal kW of the loads with supply. Net generation is left out."""
        loads = self._nominal_kva.items()
        return sum((kva.real for load, kva in loads if kva.real > 0 and self.is_served(load)), 0.0)

    def weighted_load(self) -> float:
        """Returns the priority-weighted kW of the loads with supply.

        If the network's objective is `weighted_count`, each load counts for its priority alone.
        """
        by_count = self.network.objective == "weighted_count"
        served = (x for x in self.network.loads if x.total_kva.real > 0 and self.is_served(x.id))
        return sum((x.priority * (1 if by_count else x.total_kva.real) for x in served), 0.0)

    def drawn_kva(self, load: str) -> complex:
        """Returns the power that a load draws at its rated voltage, or zero if it has no supply."""
        return self._nominal_kva[load] * self.load_factor(load) if self.is_served(load) else 0j

    def feeds(self) -> list[Feed]:
        """Returns every path by which current is flowing into a fault."""
        shorts = (fault for fault in self._faults if not self.is_grid(fault))
        return [feed for fault in shorts for feed in self._feeds_of(fault)]

    def _feeds_of(self, fault: str) -> list[Feed]:
        """Returns the paths to one fault. In a loop, each breaker that must trip has a path."""
        topology, opened = self.topology, set(self._opened)
        found = feeds = list(topology.feeds(self.tree, fault))
        while tripped := {b for f in feeds if (b := topology.breaker_of(f)) and b in f.parallel}:
            opened |= tripped
            tree = topology.trace(opened, self.supplies(), self.forming())
            known = set(map(topology.breaker_of, found))
            feeds = [f for f in topology.feeds(tree, fault) if topology.breaker_of(f) not in known]
            found = found + feeds
        return found

    def loops(self) -> list[tuple[str, ...]]:
        """Returns the branches of each live loop that contains a tie.

        A path between two grid sources through a tie counts as a loop too.
        """
        closed_ties = (chord for chord in self.tree.chords if chord in self.topology.ties)
        return [self.topology.loop(self.tree, chord) for chord in closed_ties]

    def abnormal(self) -> list[str]:
        """Returns a phrase for each switch, generator and load that is not in its normal state."""
        switches = (s for s in self.network.switches if s.closed != self.is_closed(s.id))
        found = [f"switch {s.id} {'open' if s.closed else 'closed'}" for s in switches]
        for source, unit in self.units.items():
            if unit.setting.role != "following":
                found.append(f"source {source} {unit.setting.role}")
            elif unit.setting.has_set_points:
                found.append(f"source {source} held at set-points")
        return found + [f"load {load} curtailed" for load in self.limits_kw]

    def _forget(self, *cached: str) -> None:
        for name in cached:
            vars(self).pop(name, None)


def controls_of(network: Network) -> dict[str, Regulator | CapacitorControl]:
    return {
        **{f"regulator:{regulator.id}": regulator for regulator in network.regulators},
        **{f"capacitor:{shunt.id}": shunt.control for shunt in network.shunts if shunt.control},
    }


def control_stations(network: Network) -> dict[str, str]:
    """The controller that reports each regulator and capacitor."""
    controls = controls_of(network).items()
    return {name: control.controller or name.partition(":")[2] for name, control in controls}


def _is_auto(control: Regulator | CapacitorControl) -> bool:
    return control.auto and (isinstance(control, Regulator) or control.has_settings)
