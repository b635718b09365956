"""Draws storms for a network with grid-forming sources: blackouts, and trouble in the islands.

Four storms in five lose the grid supply, and up to two faults strike while islands start and run.
Generators fail, stick, go offline, and are tagged or stopped by hand. The cap on operations is 60,
plus 3 for each load switch. No seed has a low cap or a short restoration window.
"""

from collections.abc import Iterator
from dataclasses import replace

from gridmend_contracts import Network
from gridmend_contracts import scenario as events
from gridmend_sim.storm.draw import FIRST_FAULT_S, Draw
from gridmend_sim.storm.model import Settings, Storm

_OPERATIONS_A_LOAD = 3


class IslandDraw(Draw):
    """Draws a storm with islands.

    Trouble is placed near the generators as well as the faults, and is spread over the time that a
    black start takes.
    """

    def __init__(self, seed: int, network: Network) -> None:
        super().__init__(seed, network)
        self.units = [unit for unit in network.sources if events.controller_of(unit)]
        self.blackout = self.random.random() < 0.8
        self.busy_s = 10.0 + 1.5 * len(self.topology.load_switch)

    def storm(self) -> Storm:
        storm = super().storm()
        # An island takes a step for each load, so a tight cap would leave nothing to judge.
        most = Settings.max_operations + _OPERATIONS_A_LOAD * len(self.topology.load_switch)
        settings = replace(storm.settings, max_operations=most)
        return replace(storm, settings=settings, mended=self.random.random() < 0.6)

    def window_s(self) -> float:
        return Settings.window_s

    def faults(self) -> Iterator[events.Event]:
        """Draws up to two faults.

        On a site with no grid, every fault is reported, because the first report is how the service
        learns of the blackout.
        """
        random, topology = self.random, self.topology
        exposed = [bus for bus in self.tree.source_of if bus not in self.breaker_of]
        shunned = {self.zone[bus] for bus in exposed}
        free = [bus.id for bus in self.network.buses if self.zone[bus.id] not in shunned]
        count = random.choice((0, 0, 1, 1, 2) if self.blackout and self.grids else (1, 1, 2))
        for at in range(count):
            if not free:
                break
            bus, first = random.choice(free), at == 0 and not (self.blackout and self.grids)
            lines = [name for name, (_, end) in topology.ends.items() if end == bus]
            lines = [name for name in lines if topology.ends[name][0] in free]
            element = f"bus:{bus}"
            if lines and random.random() < 0.35:
                element = f"branch:{random.choice(lines)}"
            # Faults are kept apart, so that the repair of one is never mistaken for another's.
            zones = {self.zone[near] for near in topology.buses_of(element)}
            free = [other for other in free if self.zone[other] not in zones]
            at_s = FIRST_FAULT_S + (0 if first else random.uniform(-3, self.busy_s))
            self.struck.append((at_s, bus))
            reported = random.random() < 0.65 or not self.grids
            yield events.Fault(at_s=at_s, element=element, reported=reported)
            if random.random() < 0.3:
                yield events.Repair(at_s=at_s + random.uniform(3, self.busy_s), element=element)
        for _ in range(2):
            at_s = FIRST_FAULT_S + random.uniform(0, self.busy_s / 2)
            self.struck.append((at_s, random.choice(self.units).bus))

    def supply(self) -> Iterator[events.Event]:
        """Draws the loss of the grid supply, which may return and be lost again.

        A supply that is still lost at the end returns after the first calm.
        """
        random = self.random
        changes = random.choice((1, 1, 2, 2, 3)) if self.blackout else 0
        at_s = FIRST_FAULT_S
        for change in range(changes):
            for grid in self.grids:
                yield events.Supply(at_s=at_s, source=grid, available=change % 2 == 1)
            at_s += random.uniform(1, 40 if change % 2 else self.busy_s)
            self.struck.append((at_s, random.choice(self.units).bus))

    def failures(self) -> Iterator[events.Event]:
        yield from super().failures()
        troubles: list[tuple[dict[str, object], dict[str, object]]] = [
            ({"failed": True}, {"failed": False}),
            ({"stuck": True}, {"stuck": False}),
            ({"tagged": True}, {"tagged": False}),
            ({"remote": False}, {"remote": True}),
            ({"remote": False, "role": "off"}, {"remote": True, "role": "following"}),
        ]
        for begins, ends in troubles:
            for _ in self.times(2 if "failed" in begins else 1):
                at_s, source = self.moment_s(), self.random.choice(self.units).id
                yield events.Generator.model_validate({"at_s": at_s, "source": source} | begins)
                if self.random.random() < 0.5:
                    at_s += self.span_s()
                    yield events.Generator.model_validate({"at_s": at_s, "source": source} | ends)
        for _ in self.times(2):
            at_s, name = self.moment_s(), str(events.controller_of(self.random.choice(self.units)))
            yield events.Controller(at_s=at_s, controller=name, online=False)
            if self.random.random() < 0.6:
                yield events.Controller(at_s=at_s + self.span_s(), controller=name, online=True)
