"""Adds the cases of a factory acceptance test to a storm that is already drawn.

These draws have a `Random` of their own, so the rest of a seed's storm is the same without them.
Crews, parallels and relays are drawn only where the network has the data (see `fittings`).
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from random import Random
from typing import Any, get_args

from gridmend_contracts import scenario as events
from gridmend_contracts.messages import ShedCause
from gridmend_sim.storm.draw import EARLIEST_S, FIRST_FAULT_S, Draw
from gridmend_sim.storm.model import Mishap, Storm

_CHANCE = 0.08
"""How often each case that needs no data is drawn."""


def with_cases(storm: Storm, draw: Draw) -> Storm:
    """Returns the storm with acceptance cases added. `draw` must be the `Draw` that made it."""
    draw = copy(draw)
    draw.random = Random(f"cases {storm.seed}")
    return _CaseDraw(storm, draw).storm()


class _CaseDraw:
    def __init__(self, storm: Storm, draw: Draw) -> None:
        self._storm, self._draw, self._random = storm, draw, draw.random
        self._network, self._topology = draw.network, draw.topology
        self._meters: list[str] = []
        self._has_islands = any(source.grid_forming for source in draw.network.sources)

    def storm(self) -> Storm:
        storm, random, switches = self._storm, self._random, self._network.switches
        if not self._draw.breaker_of:
            return storm
        cases = self._sheds, self._backfeed, self._false_close, self._meter, self._sag, self._mode
        added = [event for case in cases if random.random() < _CHANCE for event in case()]
        single_phase = random.random() < 1.5 * _CHANCE
        played = [self._on_one_phase(e) if single_phase else e for e in storm.scenario.events]
        for switch in switches:
            if switch.setting_groups and switch.controlled and random.random() < 0.25:
                added.append(events.Relay(at_s=EARLIEST_S, switch=switch.id, ignores=True))
        changes: dict[str, Any] = {"voltage_meters": tuple(dict.fromkeys(self._meters))}
        work_s, mishap = 0.0, None
        if any(switch.is_manual for switch in switches) and random.random() < 0.85:
            travel_s, call_s = random.uniform(1, 10), random.choice((1.0, 5.0, 20.0))
            changes |= {"crew_travel_s": travel_s, "crew_call_s": call_s}
            added += self._repairs(0.4)
        elif any(switch.parallel_s for switch in switches):
            added += self._repairs(0.8)
            work_s = storm.settings.return_delay_s + 10
            mishap = random.choice((None, *get_args(Mishap)))
        ends_s = [event.at_s + work_s + random.uniform(1, 10) for event in added]
        changes["events"] = tuple(sorted(played + added, key=lambda event: event.at_s))
        return replace(
            storm,
            scenario=storm.scenario.model_copy(update=changes),
            calm_s=max([storm.calm_s, *ends_s]),
            mishap=mishap,
        )

    def _closed_switch(self) -> str:
        """Draws a controlled switch that is on the normal path to a fault or to a tie."""
        draw, topology = self._draw, self._topology
        buses = [bus for _, bus in draw.struck]
        buses += [bus for tie in draw.ties for bus in topology.buses_beside(tie)]
        above = topology.switches_above(draw.tree, self._random.choice(buses))
        controlled = [switch for switch in above if topology.switches[switch].controlled]
        return self._random.choice(controlled or [*draw.breaker_of.values()])

    def _sheds(self) -> Iterator[events.Event]:
        random, switch = self._random, self._closed_switch()
        at_s = random.choice((random.uniform(EARLIEST_S, FIRST_FAULT_S), self._draw.moment_s()))
        cause = random.choice(get_args(ShedCause))
        yield events.Shed(at_s=at_s, switch=switch, cause=cause, lockout=random.random() < 0.7)
        if random.random() < 0.6:
            at_s += self._draw.span_s()
            yield events.Release(at_s=at_s, switch=switch, close=random.random() < 0.5)

    def _backfeed(self) -> Iterator[events.Event]:
        """Draws an unknown generator, most often in the section beyond a fault."""
        draw, (_, struck) = self._draw, self._random.choice(self._draw.struck)
        branch = draw.tree.upstream.get(struck, ("",))[0]
        beyond = [bus for bus in draw.breaker_of if branch in draw.tree.branches_above(bus)]
        bus = self._random.choice(beyond or [*draw.breaker_of])
        at_s = self._random.choice((EARLIEST_S, draw.moment_s()))
        yield events.Backfeed(at_s=at_s, bus=bus)
        if self._random.random() < 0.5:
            at_s = max(at_s, FIRST_FAULT_S) + draw.span_s()
            yield events.Backfeed(at_s=at_s, bus=bus, active=False)

    def _false_close(self) -> Iterator[events.Event]:
        """Breaks the linkage of some ties, which have a voltage meter on each side."""
        for tie in self._draw.ties:
            if self._random.random() < 0.8:
                self._meters += self._topology.buses_beside(tie)
                yield events.FalseClose(at_s=EARLIEST_S, switch=tie)

    def _meter(self) -> Iterator[events.Event]:
        """Draws a gross error in one meter, where the other meters can contradict it."""
        random, loads = self._random, self._network.loads
        if self._storm.scenario.metered and loads and not self._has_islands:
            head = self._topology.switches[random.choice([*self._draw.breaker_of.values()])].branch
            largest = max(loads, key=lambda load: load.total_kva.real)
            element = random.choice((f"branch:{head}", f"load:{largest.id}"))
            yield events.MeterError(at_s=0, element=element, scale=random.choice((-1, 0.1, 10)))

    def _sag(self) -> Iterator[events.Event]:
        """Makes the lines longer than the file says, with a voltage meter at every bus."""
        if self._network.balanced and not (self._draw.stations or self._has_islands):
            self._meters += (bus.id for bus in self._network.buses)
            yield events.Impedance(
                at_s=FIRST_FAULT_S + 0.2, factor=self._random.choice((1.15, 1.3))
            )

    def _mode(self) -> Iterator[events.Event]:
        random, feeder = self._random, self._closed_switch()
        at_s = random.choice((EARLIEST_S, self._draw.moment_s()))
        yield events.SetMode(at_s=at_s, feeder=feeder, mode=random.choice(("off", "advise")))
        if random.random() < 0.4:
            yield events.SetMode(at_s=max(at_s, FIRST_FAULT_S) + self._draw.span_s(), feeder=feeder)

    def _on_one_phase(self, event: events.Event) -> events.Event:
        if not isinstance(event, events.Fault) or self._random.random() < 0.3:
            return event
        phases = {1, 2, 3}
        for bus in () if self._network.balanced else self._network.buses:
            if bus.id in self._topology.buses_of(event.element):
                phases.intersection_update(bus.phases)
        return event.model_copy(update={"phase": self._random.choice(sorted(phases) or [None])})

    def _repairs(self, chance: float) -> Iterator[events.Event]:
        """Repairs more of the faults, since the return to normal needs crews and parallels too."""
        played = self._storm.scenario.events
        mended = {event.element for event in played if isinstance(event, events.Repair)}
        wanted = self._random.random() < chance
        for fault in (event for event in played if isinstance(event, events.Fault)):
            if wanted and fault.permanent and fault.element not in mended:
                at_s = fault.at_s + self._random.uniform(10, 60)
                yield events.Repair(at_s=at_s, element=fault.element)
