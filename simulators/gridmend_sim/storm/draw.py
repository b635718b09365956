"""Draws a storm from a seed.

Some of the service's settings follow from the seed. Even seeds run with `strict_indicators`, and
odd seeds without. A seed that ends in 3 caps operations at 6. A seed that ends in 4 has a
restoration window of 10 s, and a tag that outlasts that window.

Loads stay nominal on a network with unbalance, regulators or switched capacitors, because there a
lighter load can break a limit too. On an unbalanced network no two faults are in the same zone. A
zone is a group of buses that no controlled switch separates.

Adding or reordering a random draw here would change the storm of every seed, and with it the
published results. So `draw_quirks` makes its draws afterwards, from a separate `Random`.
"""

from collections.abc import Iterator, Set
from random import Random

from gridmend_contracts import InputError, Network
from gridmend_contracts import scenario as events
from gridmend_sim.physics.topology import Topology
from gridmend_sim.state import control_stations
from gridmend_sim.storm.model import HandMove, MessageErrors, Outage, Settings, Storm

FIRST_FAULT_S = 10.0
EARLIEST_S = 3.0
"""No trouble starts before this time, so the service first sees the network in good order."""
TRIP_TIME_S = 0.05


def _zones(network: Network, topology: Topology, borders: Set[str]) -> dict[str, str]:
    """Returns a name for each bus's zone.

    On a balanced network with no manual switch, each bus is its own zone.
    """
    if network.balanced and not any(switch.is_manual for switch in network.switches):
        return {bus.id: bus.id for bus in network.buses}
    zone: dict[str, str] = {}
    for bus in network.buses:
        if bus.id not in zone:
            zone |= dict.fromkeys(topology.reach(borders, bus.id), bus.id)
    return zone


def control_event(at_s: float, name: str, **changes: bool) -> events.ControlChange:
    """Returns a scenario event for the device named `regulator:ID` or `capacitor:ID`."""
    kind, _, own = name.partition(":")
    model = events.RegulatorChange if kind == "regulator" else events.CapacitorChange
    return model.model_validate({"at_s": at_s, kind: own, **changes})


class Draw:
    """Draws one storm at random from a seed.

    Other trouble is placed near the faults, in location and in time, because elsewhere it would not
    affect the restoration.
    """

    def __init__(self, seed: int, network: Network) -> None:
        self.seed, self.network, self.random = seed, network, Random(seed)
        self.topology = Topology(network)
        self.controlled = [switch.id for switch in network.switches if switch.controlled]
        opened = {switch.id for switch in network.switches if not switch.closed}
        self.ties = [switch for switch in self.controlled if switch in opened]
        self.grids = [source.id for source in network.sources if source.kind == "grid"]
        self.tree = self.topology.trace(opened, self.grids)
        self.zone = _zones(network, self.topology, set(self.controlled) | opened)
        self.breaker_of = {
            bus: switch
            for bus in self.tree.source_of
            for switch in reversed(self.topology.switches_above(self.tree, bus))
            if self.topology.switches[switch].kind == "breaker"
            and self.topology.switches[switch].controlled
        }
        if not (self.breaker_of or any(source.grid_forming for source in network.sources)):
            raise InputError(
                "a storm needs a closed breaker with a controller, or a grid-forming source"
            )
        if not self.controlled:
            raise InputError("a storm needs a switch with a controller")
        self.stations = control_stations(network)
        self.severity = self.random.choice((0.1, 0.25, 0.4, 0.6))
        self.reclose_s: tuple[float, ...] = self.random.choice(((), (), (0.5,), (0.3, 1.0)))
        self.struck: list[tuple[float, str]] = []

    def storm(self) -> Storm:
        random = self.random
        ack_timeout_s = random.choice((2.0, 4.0, 10.0))
        # `settle_s` and the longer `close_hold_s` outlast a report's delay plus a reclosing
        # sequence, as the manual advises.
        wait_s = ack_timeout_s / 2 + sum(self.reclose_s) + 0.5
        settings = Settings(
            ack_timeout_s=ack_timeout_s,
            settle_s=wait_s,
            close_hold_s=random.choice((wait_s, wait_s, 0.5)),
            return_delay_s=random.choice((5.0, 20.0)),
            lossy_reports=random.random() < 0.5,
            max_operations=6 if self.seed % 10 == 3 else Settings.max_operations,
            window_s=self.window_s(),
            strict_indicators=self.seed % 2 == 0,
        )
        played = [*self.faults(), *self.supply(), *self.flags(), *self.failures()]
        played += self.clocks(ack_timeout_s)
        played += self.controls() if self.stations else ()
        played += self.long_tag() if settings.window_s < Settings.window_s else ()
        hand_moves = list(self.hand_moves(played))
        outages = tuple(self.outages())
        ends_s = [timed.at_s for timed in played] + [move.at_s for move in hand_moves]
        ends_s += [outage.at_s + outage.duration_s for outage in outages]
        calm_s = max(ends_s) + random.uniform(1, 30)
        metered = random.random() < 0.3
        # Load varies only where less load is always safe. With raised taps or unbalance, a plan
        # that holds at nominal load can break a limit at light load.
        varied = random.random() < 0.5 and self.network.balanced and not self.stations
        scenario = events.Scenario(
            network=self.network.name or "unnamed",
            events=tuple(sorted(played, key=lambda event: event.at_s)),
            profiles=(self.profile(metered, calm_s),) if varied else (),
            measurement_interval_s=45.0 if metered else 15.0,
            metered=metered,
            trip_time_s=TRIP_TIME_S,
            reclose_s=self.reclose_s,
        )
        weather = MessageErrors(*(random.uniform(0, 0.4) * self.severity for _ in range(3)))
        will_delay_s = random.uniform(1, 15)
        return Storm(
            self.seed,
            scenario,
            calm_s,
            settings,
            weather,
            outages,
            tuple(hand_moves),
            will_delay_s,
        )

    def window_s(self) -> float:
        return 10.0 if self.seed % 10 == 4 else Settings.window_s

    def times(self, most: int, rarity: float = 1.0) -> range:
        """Returns a range with one item for each occurrence of a kind of trouble.

        It may be empty.
        """
        strikes = self.random.random() < self.severity * rarity
        return range(self.random.randint(1, most) if strikes else 0)

    def moment_s(self) -> float:
        """Draws a time near one of the faults."""
        at_s, _ = self.random.choice(self.struck)
        spread_s = self.random.choice((1.0, 6.0, 25.0))
        return max(EARLIEST_S, at_s + self.random.uniform(-0.5, 1) * spread_s)

    def span_s(self) -> float:
        """Draws a duration for a trouble."""
        return self.random.uniform(0.1, self.random.choice((3.0, 40.0)))

    def switch(self) -> str:
        """Draws a controlled switch, most often a tie or one near a fault."""
        _, bus = self.random.choice(self.struck)
        everywhere, zone, topology = self.controlled, self.zone, self.topology
        beside = [s for s in everywhere if zone[bus] in map(zone.get, topology.buses_beside(s))]
        above = [
            s for s in topology.switches_above(self.tree, bus) if topology.switches[s].controlled
        ]
        pool = self.random.choice((beside, beside, self.ties, self.ties, above, everywhere))
        return self.random.choice(pool or everywhere)

    def controller(self, switch: str) -> str:
        return self.topology.switches[switch].controller or switch

    def faults(self) -> Iterator[events.Event]:
        """Draws up to four faults. A hidden one strikes, unreported, in an area that is dark."""
        random, free = self.random, list(self.breaker_of)
        at_s = FIRST_FAULT_S
        lockout_s = sum(self.reclose_s) + TRIP_TIME_S * (len(self.reclose_s) + 1)
        for _ in range(random.choice((1, 1, 2, 2, 3, 4))):
            hidden = bool(self.struck) and random.random() < 0.35
            pool = free
            if hidden:
                at_s += lockout_s + 0.01
                tripped = self.breaker_of[self.struck[-1][1]]
                pool = [bus for bus in free if self.breaker_of[bus] == tripped]
            elif self.struck:
                at_s += random.uniform(0, random.choice((0.5, 8.0, 40.0)))
            if not pool:
                return
            bus = random.choice(pool)
            branch, upstream = self.tree.upstream[bus]
            # Faults are kept apart, so that the repair of one is never mistaken for another's.
            zone, above = self.zone, self.tree.upstream
            free = [b for b in free if zone[b] not in (zone[bus], zone[upstream])]
            free = [b for b in free if zone[above[b][1]] != zone[bus]]
            self.struck.append((at_s, bus))
            element = f"bus:{bus}" if random.random() < 0.65 else f"branch:{branch}"
            permanent = hidden or random.random() < 0.88
            reported = not hidden and random.random() < 0.65
            yield events.Fault(at_s=at_s, element=element, permanent=permanent, reported=reported)
            if permanent and random.random() < 0.3:
                yield events.Repair(at_s=at_s + random.uniform(3, 60), element=element)

    def supply(self) -> Iterator[events.Event]:
        for _ in self.times(1, rarity=0.5):
            at_s, source = self.moment_s(), self.random.choice(self.grids)
            yield events.Supply(at_s=at_s, source=source, available=False)
            yield events.Supply(at_s=at_s + self.span_s(), source=source, available=True)

    def flags(self) -> Iterator[events.Event]:
        for flag, blocking in (("tagged", True), ("hot_line", True), ("remote", False)):
            for _ in self.times(2, rarity=0.7):
                at_s, switch = self.moment_s(), self.switch()
                yield events.Flags(at_s=at_s, switch=switch, **{flag: blocking})
                if self.random.random() < 0.5:
                    at_s += self.span_s()
                    yield events.Flags(at_s=at_s, switch=switch, **{flag: not blocking})

    def long_tag(self) -> Iterator[events.Event]:
        """Tags the last fault's breaker for long enough that a short restoration window expires."""
        at_s, bus = self.struck[-1]
        yield events.Flags(at_s=EARLIEST_S, switch=self.breaker_of[bus], tagged=True)
        yield events.Flags(at_s=at_s + 60, switch=self.breaker_of[bus], tagged=False)

    def failures(self) -> Iterator[events.Event]:
        """Draws stuck switches, faulty sensors and controllers that go offline."""
        for _ in self.times(3):
            yield events.Stuck(at_s=self.moment_s(), switch=self.switch())
        for _ in self.times(3):
            indicator: events.Indicator = self.random.choice(("blind", "jumpy"))
            yield events.Sensor(at_s=EARLIEST_S, switch=self.switch(), indicator=indicator)
        for _ in self.times(2, rarity=0.7):
            at_s, switch = self.moment_s(), self.switch()
            yield events.Sensor(at_s=at_s, switch=switch, position_known=False)
            yield events.Sensor(at_s=at_s + self.span_s(), switch=switch, position_known=True)
        for _ in self.times(2):
            at_s, controller = self.moment_s(), self.controller(self.switch())
            yield events.Controller(at_s=at_s, controller=controller, online=False)
            if self.random.random() < 0.6:
                at_s += self.span_s()
                yield events.Controller(at_s=at_s, controller=controller, online=True)

    def controls(self) -> Iterator[events.Event]:
        """Draws regulators and capacitors that are put in manual, stick, or go offline."""
        random, stations = self.random, self.stations
        for flag, troubled in (("auto", False), ("stuck", True)):
            for _ in self.times(2):
                at_s, name = self.moment_s(), random.choice(list(stations))
                yield control_event(at_s, name, **{flag: troubled})
                if random.random() < 0.5:
                    yield control_event(at_s + self.span_s(), name, **{flag: not troubled})
        for _ in self.times(2):
            at_s, controller = self.moment_s(), random.choice(list(stations.values()))
            yield events.Controller(at_s=at_s, controller=controller, online=False)
            if random.random() < 0.6:
                yield events.Controller(
                    at_s=at_s + self.span_s(), controller=controller, online=True
                )

    def clocks(self, ack_timeout_s: float) -> Iterator[events.Event]:
        random = self.random
        for _ in self.times(5):
            offset_s = random.uniform(-0.24, 0.24) * ack_timeout_s
            yield events.Clock(at_s=0, controller=self.controller(self.switch()), offset_s=offset_s)
        for _ in self.times(1, rarity=0.2):
            yield events.Clock(
                at_s=random.choice((0, self.moment_s())),
                controller=self.controller(self.switch()),
                offset_s=random.choice((-1, 1)) * random.choice((60, 3600, 30 * 86400)),
            )

    def hand_moves(self, played: list[events.Event]) -> Iterator[HandMove]:
        """Draws switching by crews, including some at switches that the service cannot see."""
        for _ in self.times(3):
            yield HandMove(self.moment_s(), tuple(self.switch() for _ in range(4)))
        for event in played:
            unseen: list[str] = []
            if isinstance(event, events.Controller) and not event.online:
                unseen = [s for s in self.controlled if self.controller(s) == event.controller]
            elif isinstance(event, events.Sensor) and event.position_known is False:
                unseen = [event.switch]
            if unseen and self.random.random() < 0.5:
                yield HandMove(event.at_s + self.span_s(), tuple(unseen))

    def outages(self) -> Iterator[Outage]:
        for _ in self.times(3):
            yield Outage(self.moment_s(), "service", self.span_s())
        for _ in self.times(2):
            yield Outage(self.moment_s(), "link", self.span_s())
        for _ in self.times(1, rarity=0.6):
            yield Outage(self.moment_s(), "broker", self.span_s())

    def profile(self, metered: bool, calm_s: float) -> events.Profile:
        """Draws a load profile that never exceeds nominal load.

        A metered profile only falls, so that no earlier measurement understates the load.
        """
        factors = [self.random.uniform(0.4, 1) for _ in range(3)]
        if metered:
            factors.sort(reverse=True)
        points = (
            events.ProfilePoint(at_s=calm_s * step / 2, factor=factor)
            for step, factor in enumerate(factors)
        )
        return events.Profile(points=tuple(points))
