"""Adds firmware quirks, clock steps, uncertainty ranges and cold load to a storm.

These draws use a separate `Random`, so the rest of a seed's storm is the same without them. The
troubles end before the calm, except that a controller keeps its way of writing JSON, and keeps
sending `boot` and `seq`.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from random import Random
from typing import get_args

from gridmend_contracts import Load, Source
from gridmend_contracts import scenario as events
from gridmend_sim.devices.telemetry import GATEWAY
from gridmend_sim.storm.draw import Draw
from gridmend_sim.storm.margins import range_of
from gridmend_sim.storm.model import Storm
from gridmend_sim.storm.quirks import ClockStep, Garbling, Noise, Quirks, Spelling

LATEST_WILL_S = 13.5
"""The longest that a broker takes to publish a dead controller's will.

Mosquitto allows 1.5 times the keep-alive of 5 s, and checks keep-alives every 6 s.
"""
_YEAR_S = 365.25 * 86400
_TO_1970_S = -60 * _YEAR_S
_STEPS_S = (20.0, 90.0, 3600.0, 30 * 86400.0, 10 * _YEAR_S)
_REPEATS_S = (0.6, 1.2, 1.8, 4.0, 8.0)


def with_quirks(storm: Storm, draw: Draw) -> Storm:
    """Returns the storm with quirks added.

    `draw` must be the `Draw` that made the storm, since it holds the times and places of the
    faults.
    """
    draw = copy(draw)
    draw.random = Random(f"quirks {storm.seed}")
    return _with_margins(_QuirkDraw(storm, draw).storm(), draw)


class _QuirkDraw:
    def __init__(self, storm: Storm, draw: Draw) -> None:
        self._storm, self._draw, self._random = storm, draw, draw.random
        units = filter(None, map(events.controller_of, draw.network.sources))
        self._units = [*units]
        switching = map(draw.controller, draw.controlled)
        self._senders = sorted({GATEWAY, *switching, *self._units, *draw.stations.values()})
        self._numbered = frozenset(self._some_senders())
        self._repeats: list[tuple[float, str]] = []

    def storm(self) -> Storm:
        storm, random = self._storm, self._random
        deaths = [*self._deaths()]
        played = [*storm.scenario.events, *self._wrong_clocks(), *deaths]
        garblings = tuple(self._garblings())
        quirks = Quirks(
            numbered=self._numbered,
            spellings={
                sender: frozenset(random.sample(get_args(Spelling), 3))
                for sender in self._some_senders()
            },
            repeats=tuple(self._repeats),
            garblings=garblings,
            noises=tuple(Noise(self._span()[0], self._draw.switch()) for _ in self._draw.times(2)),
            clock_steps=tuple(self._clock_steps()),
        )
        in_order = tuple(sorted(played, key=lambda event: event.at_s))
        return replace(
            storm,
            scenario=storm.scenario.model_copy(update={"events": in_order}),
            will_delay_s=LATEST_WILL_S if deaths else storm.will_delay_s,
            quirks=quirks,
        )

    def _some_senders(self) -> list[str]:
        share = self._random.choice((0, 0, 0.5, 1))
        return [sender for sender in self._senders if self._random.random() < share]

    def _controller(self) -> str:
        if self._units and self._random.random() < 0.4:
            return self._random.choice(self._units)
        return self._draw.controller(self._draw.switch())

    def _span(self) -> tuple[float, float]:
        """Draws a trouble's start, which is near a fault, and its end, before the calm."""
        last_s = self._storm.calm_s - 0.1
        at_s = min(self._draw.moment_s(), last_s - 0.1)
        return at_s, min(at_s + self._draw.span_s(), last_s)

    def _keep_sending(self, at_s: float, controller: str) -> None:
        """Has a controller repeat its state reports several times just after `at_s`."""
        self._repeats += ((at_s + after_s, controller) for after_s in _REPEATS_S)

    def _wrong_clocks(self) -> Iterator[events.Event]:
        """Draws controllers whose clocks go wrong.

        A controller that sends `boot` and `seq` restarts with the wrong time. Any other controller
        has its clock stepped while it runs.
        """
        random = self._random
        for _ in self._draw.times(2, rarity=0.8):
            controller, (at_s, end_s) = self._controller(), self._span()
            offset_s = random.choice((-1, 1)) * random.choice(_STEPS_S)
            if controller in self._numbered:
                offset_s = random.choice((_TO_1970_S, abs(offset_s)))
                yield events.Controller(at_s=at_s, controller=controller, online=False)
                yield events.Clock(at_s=at_s, controller=controller, offset_s=offset_s)
                back_s = min(at_s + random.uniform(0.1, 3), end_s)
                yield events.Controller(at_s=back_s, controller=controller, online=True)
            else:
                yield events.Clock(at_s=at_s, controller=controller, offset_s=offset_s)
                if offset_s < 0:
                    self._keep_sending(at_s, controller)
            if random.random() < 0.7:
                yield events.Clock(at_s=end_s, controller=controller, offset_s=0)

    def _deaths(self) -> Iterator[events.Event]:
        """Draws controllers that die as they carry out a close.

        Most are at ties, since those are the switches that a restoration closes.
        """
        draw = self._draw
        for _ in draw.times(3, rarity=0.6):
            switch = self._random.choice([*draw.ties, draw.switch()])
            controller = draw.controller(switch)
            yield events.Controller(at_s=0, controller=controller, online=False, on_close=True)

    def _garblings(self) -> Iterator[Garbling]:
        for _ in self._draw.times(2, rarity=0.6):
            controller, (at_s, until_s) = self._controller(), self._span()
            until_s = self._random.choice((until_s, self._storm.calm_s))
            self._keep_sending(at_s, controller)
            self._repeats.append((until_s, controller))
            yield Garbling(at_s, until_s, controller)

    def _clock_steps(self) -> Iterator[ClockStep]:
        """Draws steps of the service's own clock.

        If the storm restarts the service, half of these steps happen while the service is down.
        """
        random, storm = self._random, self._storm
        restarts = [outage for outage in storm.outages if outage.what == "service"]
        for _ in self._draw.times(1):
            at_s, end_s = self._span()
            if restarts and random.random() < 0.5:
                outage = random.choice(restarts)
                at_s, end_s = outage.at_s + outage.duration_s / 2, storm.calm_s
            steps_s = (*_STEPS_S, *(-step_s for step_s in _STEPS_S), _TO_1970_S)
            yield ClockStep(at_s, random.choice(steps_s))
            yield ClockStep(random.choice((end_s, storm.calm_s)), 0.0)


def _with_margins(storm: Storm, draw: Draw) -> Storm:
    """Adds cold load and uncertainty ranges to some storms.

    The service is configured with them, and the plant's loads and generators vary within them.
    """
    random, network = draw.random, draw.network
    chance = 0.4 if any(source.grid_forming for source in network.sources) else 0.15
    settings, scenario = storm.settings, storm.scenario
    if random.random() < chance:
        factor, time_s = random.choice((1.2, 1.5)), random.choice((20.0, 60.0))
        settings = replace(settings, cold_load_factor=factor, cold_load_time_s=time_s)
        cold = {"cold_load_factor": factor, "cold_load_time_s": time_s}
        scenario = scenario.model_copy(update=cold)
    if random.random() < chance:
        settings = replace(settings, load_range=random.choice((0.05, 0.1)), generation_range=0.3)
        parts: list[Load | Source] = [*network.loads, *network.generators]
        # The hardest case has everything at one end of its range. Independent draws would never
        # give that case, so it is chosen outright.
        lean = random.choice((-1.0, 1.0, None))
        shares = [lean or random.uniform(-1, 1) for _ in parts]
        budget = network.uncertainty_budget
        scale = 1.0 if budget is None else min(1.0, budget / sum(map(abs, shares)))
        profiles = (
            _profile(part, share * scale, *range_of(part, settings))
            for part, share in zip(parts, shares, strict=True)
        )
        scenario = scenario.model_copy(update={"profiles": (*scenario.profiles, *profiles)})
    return replace(storm, settings=settings, scenario=scenario)


def _profile(part: Load | Source, share: float, low: float, high: float) -> events.Profile:
    """Returns a constant profile that puts a load or generator at one point in its range.

    A `share` of 1 gives the most load and the least generation, and -1 gives the opposite.
    """
    is_load = isinstance(part, Load)
    upwards = (share > 0) == (is_load and part.total_kva.real >= 0)
    factor = 1 + abs(share) * ((high if upwards else low) - 1)
    points = (events.ProfilePoint(at_s=0, factor=factor),)
    if is_load:
        return events.Profile(loads=(part.id,), points=points)
    return events.Profile(sources=(part.id,), points=points)
