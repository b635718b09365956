"""Finds the faults and ties of a network that suit the cases, by the plant's own physics."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

from gridmend_contracts import Network, Switch
from gridmend_contracts import scenario as events
from gridmend_sim.acceptance.model import SiteSettings, UnsuitedError
from gridmend_sim.physics.fault_study import has_fault_data
from gridmend_sim.plant import Plant
from gridmend_sim.storm import Storm
from gridmend_sim.storm.floor import LOAD_FACTOR, Floor, floor
from gridmend_sim.storm.margins import Margins, apply, margins

_MOST_TRIED = 300
"""The most outages that one search tries with a power flow."""
_FAULT_LEVEL = 40
"""A grid source's assumed short-circuit power, as a multiple of the network's load."""


@dataclass(frozen=True)
class Outage:
    """A fault, and a simple way to bring back some of the load that its breaker drops.

    The way is to open the switches round the fault's zone, to close the breaker if it is not one of
    them, and to close one `tie` if there is any.
    """

    bus: str
    breaker: str
    zone: frozenset[str]
    isolating: frozenset[str]
    upstream: frozenset[str]
    """The buses that come back with the breaker."""
    tie: str | None = None
    cut: str | None = None
    """The switch that normally feeds the part that moves to the tie."""
    moved: frozenset[str] = frozenset()

    @property
    def element(self) -> str:
        return f"bus:{self.bus}"

    @property
    def fault(self) -> events.Fault:
        return events.Fault(at_s=0, element=self.element)

    @property
    def repair(self) -> events.Repair:
        return events.Repair(at_s=0, element=self.element)

    @property
    def picked_up(self) -> frozenset[str]:
        """The part that a case is about: the one beyond the tie, or else the one upstream."""
        return self.moved or self.upstream


class Survey:
    """What a network offers the cases. The plant is for trials only, and is left as it was."""

    def __init__(self, plant: Plant, settings: SiteSettings) -> None:
        self.plant, self.settings, self.topology = plant, settings, plant.topology
        self.network: Network = plant.network
        self.normal_open, self.normal = plant.open_switches, plant.tree
        self._manual = {switch.id for switch in self.network.switches if not switch.controlled}
        self._kw = dict.fromkeys(plant.bus_index, 0.0)
        for load in self.network.loads:
            self._kw[load.bus] += max(load.total_kva.real, 0)
        self._holds: dict[Outage, bool] = {}

    def kw(self, buses: Iterable[str]) -> float:
        return sum(self._kw[bus] for bus in sorted(buses))

    def main_bus(self, buses: frozenset[str]) -> str:
        """Returns the one of some normally live buses that is nearest to their source."""
        return next(bus for bus in self.normal.source_of if bus in buses)

    def fed_by(self, switch: str) -> frozenset[str]:
        """Returns the buses that a switch feeds in the normal state."""
        return frozenset(self.normal.source_of.keys() - self._live(self.normal_open | {switch}))

    @cached_property
    def zones(self) -> list[Outage]:
        """The outages of every zone between remote switches, the most telling first."""
        return self._outages(lambda switch: switch.controlled)

    @cached_property
    def outages(self) -> list[Outage]:
        """The outages that remote switches can relieve."""
        return [outage for outage in self.zones if self.kw(outage.picked_up)]

    @cached_property
    def crew_outages(self) -> list[Outage]:
        """The outages in which only a manual switch can part some load from the fault."""
        remote = self.normal_open.union(self.topology.switches.keys() - self._manual)
        found = self._outages(lambda switch: switch.controlled or switch.is_manual)
        return [o for o in found if self.kw(o.picked_up & self.topology.reach(remote, o.bus))]

    @cached_property
    def outage(self) -> Outage:
        """The outage for the cases that need nothing special."""
        if found := self.first(self.outages, self.is_restorable):
            return found
        raise UnsuitedError(self.lack or "a fault after which switching can restore any load")

    @property
    def lack(self) -> str | None:
        """What the network needs before any fault can be played, if anything."""
        if not self.plant.grids:
            return 'a source of `kind = "grid"`'
        if not any(s.kind == "breaker" and s.controlled for s in self.network.switches):
            return 'a controlled switch of `kind = "breaker"`'
        return None

    def first(self, outages: Iterable[Outage], suits: Callable[[Outage], object]) -> Outage | None:
        return next(
            (o for o, _ in zip(outages, range(_MOST_TRIED), strict=False) if suits(o)), None
        )

    def transfers(self) -> Iterator[Outage]:
        """Yields the outages with a tie that can carry its load, whatever the relays say."""
        with_tie = [outage for outage in self.outages if outage.tie]
        found = filter(self.holds, with_tie[:_MOST_TRIED])
        if (first := next(found, None)) is None:
            raise UnsuitedError(
                self.lack or "a controlled tie (`closed = false`) that can carry a section's load"
            )
        yield first
        yield from found

    def other_ties(self, outage: Outage) -> list[str]:
        """Returns the controlled ties besides the outage's own."""
        ties = (s for s in self.network.switches if s.branch and s.controlled and not s.closed)
        return [tie.id for tie in ties if tie.id != outage.tie]

    def holds(self, outage: Outage) -> bool:
        """Whether the simple way keeps to the limits on voltage and loading."""
        if outage not in self._holds:
            plant, allowed = self.plant, self.plant.allowed(restoring=True)
            with self._tripped(outage):
                unavoidable, heavy = plant.step_violations(allowed), self._margins().heavy
            with self.restored(outage):
                apply(plant, heavy, LOAD_FACTOR)
                worse = plant.step_violations(allowed).worse_than(unavoidable)
            self._holds[outage] = not worse
        return self._holds[outage]

    def is_restorable(self, outage: Outage, crews: bool = False) -> bool:
        """Whether the simple way also keeps the margins of the floor, and suits the relays."""
        if not self.holds(outage):
            return False
        with self.restored(outage):
            served_kw = self.plant.served_kw()
        return self.due(outage, self.other_ties(outage), crews=crews).served_kw >= served_kw - 1e-6

    def due(
        self,
        outage: Outage,
        blocked: Iterable[str] = (),
        dark: Iterable[str] = (),
        opened: Iterable[str] = (),
        crews: bool = False,
    ) -> Floor:
        """Returns the load that any service must have on after the fault (see `storm.floor`).

        The `blocked` switches stay as they are, and the `opened` ones stay open.
        """
        fixed = {s for s in self._manual if not (crews and self.topology.switches[s].is_manual)}
        with self._tripped(outage):
            for switch in (opened := set(opened)):
                self.plant.set_switch(switch, False)
            return floor(self.plant, fixed.union(blocked, opened), dark, self._margins())

    @contextmanager
    def restored(self, outage: Outage) -> Iterator[None]:
        """Puts the plant in the state at the end of the simple way, with the due setting groups."""
        plant = self.plant
        with plant.restored():
            for switch in outage.isolating:
                plant.set_switch(switch, False)
            if outage.tie:
                plant.set_switch(outage.tie, True)
            for switch in plant.groups.keys() - self._manual:
                plant.groups[switch] = plant.group_due(switch, plant.groups[switch])
            yield

    def require_fault_levels(self) -> None:
        if self.lack:
            raise UnsuitedError(self.lack)
        if not has_fault_data(self.network):
            load_mva = sum(abs(load.total_kva) for load in self.network.loads) / 1000
            level = {"fault_mva": float(round(_FAULT_LEVEL * max(load_mva, 1)))}
            grids = (self.topology.sources[grid] for grid in self.plant.grids)
            lacking = {g.id: level for g in grids if not (g.fault_mva or g.r_ohm or g.x_ohm)}
            raise UnsuitedError("`fault_mva` at each grid source", {"sources": lacking})

    @contextmanager
    def _tripped(self, outage: Outage) -> Iterator[None]:
        with self.plant.restored():
            self.plant.set_switch(outage.breaker, False)
            self.plant.set_fault(outage.element, True)
            try:
                yield
            finally:
                self.plant.set_fault(outage.element, False)

    def _margins(self) -> Margins:
        return margins(Storm(0, events.Scenario(network="-"), 0, self.settings), self.plant)

    def _live(self, opened: frozenset[str]) -> frozenset[str]:
        return frozenset(self.topology.trace(opened, self.plant.grids).source_of)

    def _outages(self, can_move: Callable[[Switch], bool]) -> list[Outage]:
        """Returns an outage for each zone with no tie, and one for each tie that it could use."""
        ends = {
            switch.id: self.topology.buses_beside(switch.id)
            for switch in self.network.switches
            if switch.branch and can_move(switch)
        }
        all_open, zoned = self.normal_open.union(ends), set[str]()
        found: list[Outage] = []
        for bus in self.normal.source_of:
            if bus not in zoned:
                zoned |= (zone := frozenset(self.topology.reach(all_open, bus)))
                found += self._in_zone(bus, zone, ends)

        def rank(outage: Outage) -> tuple[bool, bool, float, float]:
            moved_kw, upstream_kw = self.kw(outage.moved), self.kw(outage.upstream)
            return moved_kw > 0, upstream_kw > 0, moved_kw, upstream_kw

        return sorted(found, key=rank, reverse=True)

    def _in_zone(
        self, bus: str, zone: frozenset[str], ends: dict[str, tuple[str, ...]]
    ) -> Iterator[Outage]:
        above = map(
            self.topology.switches.__getitem__, self.topology.switches_above(self.normal, bus)
        )
        breaker = next((switch for switch in above if switch.kind != "load_break"), None)
        if not (breaker and breaker.kind == "breaker" and breaker.controlled):
            return
        tripped = self._live(self.normal_open | {breaker.id})
        edge = {switch for switch, buses in ends.items() if len(zone.intersection(buses)) == 1}
        isolating = frozenset(edge - self.normal_open)
        live = self._live(self.normal_open | isolating)
        if bus in tripped:
            return
        yield Outage(bus, breaker.id, zone, isolating, live - tripped)
        for tie in sorted(self.normal_open.intersection(ends) - edge):
            dead = [end for end in ends[tie] if end not in live]
            if len(dead) == 1 and dead[0] in self.normal.source_of and dead[0] not in zone:
                moved = frozenset(self.topology.reach(self.normal_open | isolating, dead[0]))
                cut = min(s for s in isolating if not moved.isdisjoint(ends[s]))
                yield Outage(bus, breaker.id, zone, isolating, live - tripped, tie, cut, moved)
