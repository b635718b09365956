"""Compares optimal dispatch with sharing load by rating, over one simulated day as an island.

The real service black-starts ieee123-microgrids over MQTT at the evening peak, in real time. A day
then passes at 960 times real speed. Ramp rates, stored energy, endurance and control intervals are
scaled to match. Messages and solves cannot be sped up, so each second that they take is 16
simulated minutes. The benchmark takes about 4 minutes.
"""

import argparse
import asyncio
import json
import math
import sys
import tempfile
import time
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path

from common import verdict
from gridmend.api.networks import read_network
from gridmend_contracts.scenario import Profile, Scenario
from gridmend_sim.broker import HOST, Broker
from gridmend_sim.field import Field
from gridmend_sim.plant import Plant
from gridmend_sim.wire import Wire, plain_connector
from gridmend_sim.witness import Witness
from support.live import Service

NETWORK = "ieee123-microgrids"
FIRST_HOUR = 19
# The share of nominal load at each hour from midnight, for homes and shops on a weekday.
LOAD = (
    *(0.62, 0.57, 0.55, 0.54, 0.55, 0.59, 0.67, 0.76, 0.81, 0.82, 0.83, 0.84),
    *(0.84, 0.83, 0.82, 0.83, 0.86, 0.92, 0.98, 1.00, 0.97, 0.90, 0.80, 0.70),
)
CLOUD = {13.5: 0.75, 14: 0.5, 14.5: 0.75}  # The share of the sun that gets through, by the hour.
RESERVE, STORED_KWH = 0.15, 280
HEADROOM = 0.1  # Twice the default, because set-points arrive much later in simulated time.
METER_MIN, TRACKING_MIN, OVERLOAD_MIN, AVERAGE_MIN, DISPATCH_MIN = 5, 2, 10, 15, 360
PATIENCE_S = 120


def sun(hour):
    return 0.9 * max(math.sin(math.pi * (hour - 6) / 12), 0) * CLOUD.get(hour, 1)


def profiles(network, start_s, hour_s):
    """Returns the day's load and solar profiles. Both hold their first value until `start_s`."""

    def points(factor, step):
        hours = (n * step for n in range(round(24 / step) + 1))
        return [
            {"at_s": start_s + h * hour_s, "factor": factor((FIRST_HOUR + h) % 24)} for h in hours
        ]

    panels = [unit.id for unit in network.sources if unit.technology == "pv"]
    load = Profile(points=points(LOAD.__getitem__, 1))
    return load, Profile(sources=panels, points=points(sun, 0.5))


def overlay(hour_s):
    speed, sources = 3600 / hour_s, {}
    for unit in read_network(NETWORK).sources:
        if unit.ramp_kw_per_min:
            sources[unit.id] = {"ramp_kw_per_min": unit.ramp_kw_per_min * speed}
        if unit.technology == "storage":
            sources[unit.id]["energy_kwh"] = STORED_KWH / speed
    return {"version": 1, "reserve": RESERVE, "endurance_h": 24 / speed, "sources": sources}


def settings(dispatch, hour_s):
    minute_s = hour_s / 60
    chosen = {
        "dispatch": dispatch,
        "loss-weight": 0,
        "emission-weight": 0,
        "tracking-interval": TRACKING_MIN * minute_s,
        "dispatch-interval": DISPATCH_MIN * minute_s,
        "dispatch-headroom": HEADROOM,
        "overload-delay": OVERLOAD_MIN * minute_s,
        "average-time": AVERAGE_MIN * minute_s,
        # No load is picked up after the black start. Load that fits at the peak can be carried all
        # day, and any more would be shed again at dusk.
        "pickup-delay": 86400,
        "settle": 0.5,
        "budget": 2,
    }
    return [word for name, value in chosen.items() for word in (f"--{name}", str(value))]


class Day(Field, Witness):
    """The simulated microgrids, with a record of the day's energy, fuel and broken limits.

    Loads are updated before each reading and each command, so every state of the network is
    checked.
    """

    def __init__(self, network, hour_s):
        scenario = Scenario(
            network=NETWORK,
            events=[{"at_s": 2, "kind": "supply", "source": "source", "available": False}],
            profiles=profiles(network, 1e6, hour_s),
            operating_time_s=0.01,
            measurement_interval_s=METER_MIN * hour_s / 60,
        )
        super().__init__(Plant(network), scenario, lambda _: datetime.now(UTC))
        self.witness, self.hour_s = self, hour_s
        self.start_s = self.end_s = math.inf
        self.broken, self.served, self.states = [], set(), 0
        self.kwh, self.fuel, self.load_kwh = Counter(), 0.0, 0.0
        self.low_pu, self.high_pu, self.loading = math.inf, 0, Counter()
        self.ramp = self.commands = 0
        self._seen, self._seen_s, self._set_s = None, 0.0, {}

    def begin(self):
        self.start_s = self.agenda.now_s
        self.end_s = self.start_s + 24 * self.hour_s
        shapes = profiles(self.plant.network, self.start_s, self.hour_s)
        self.scenario = self.scenario.model_copy(update={"profiles": shapes})

    def update_loads(self):
        self._look()
        super().update_loads()
        self._look()

    def setting(self, source, setting, cause):
        unit, now_s = self.plant.units[source], self.agenda.now_s
        if cause in ("fault", "overload", "failure"):
            self.broken.append(f"{self._clock_time()} {source} trips on {cause}")
        if now_s > self.start_s and setting.p_kw is not None and unit.setting.p_kw is not None:
            allowed_kw = unit.source.ramp_kw_per_min * (now_s - self._set_s[source]) / 60
            self.ramp = max(self.ramp, abs(setting.p_kw - unit.setting.p_kw) / allowed_kw)
            self.commands += 1
        self._set_s[source] = now_s

    def _clock_time(self):
        if self.start_s == math.inf:
            return "in the black start:"
        hour = (FIRST_HOUR + (self.agenda.now_s - self.start_s) / self.hour_s) % 24
        return f"at {int(hour):02}:{int(hour % 1 * 60):02}:"

    def _look(self):
        """Adds the energy and fuel used since the last call, and checks any new state's limits."""
        plant, now_s = self.plant, self.agenda.now_s
        hours = max(min(now_s, self.end_s) - max(self._seen_s, self.start_s), 0) / self.hour_s
        self._seen_s, solution, outputs = now_s, plant.solution, plant.outputs_kva()
        if hours:
            served = frozenset(filter(plant.is_served, plant.topology.loads))
            self.served.add(served)
            self.load_kwh += hours * sum(plant.drawn_kva(load).real for load in served)
            for name, kva in outputs.items():
                curve = plant.units[name].source.cost
                self.kwh[name] += hours * kva.real
                self.fuel += hours * curve.at(kva.real) if curve else 0
        if (solution is None or solution is not self._seen) and plant.forming():
            self._seen = solution
            self._judge(solution, outputs)

    def _judge(self, solution, outputs):
        plant = self.plant
        self.states += 1
        overloads = filter(None, (plant.units[name].overload(kva) for name, kva in outputs.items()))
        self.broken += [f"{self._clock_time()} {v}" for v in {*plant.violations(), *overloads}]
        if solution is None:
            return
        live = [plant.bus_index[bus] for bus in plant.tree.source_of]
        self.low_pu = min(self.low_pu, solution.v_pu[live].min())
        self.high_pu = max(self.high_pu, solution.phases.v_pu[live].max())
        for name, kva in outputs.items():
            if (unit := plant.units[name].source).grid_forming:
                shares = kva.real / unit.rating_kw, abs(kva) / unit.rating_kva
                self.loading[name] = max(self.loading[name], *shares)


async def play(day, port, service):
    wire = Wire(day, "t", plain_connector(HOST, port), lambda _: None)
    running = asyncio.create_task(wire.run())
    deadline_s = time.monotonic() + PATIENCE_S
    while " is done" not in service.log():
        if time.monotonic() > deadline_s or running.done():
            sys.exit(f"the black start did not finish:\n{service.log()[-2000:]}")
        await asyncio.sleep(0.2)
    day.begin()
    while day.agenda.now_s < day.end_s + day.scenario.measurement_interval_s:
        if running.done():
            running.result()
        await asyncio.sleep(0.2)
    running.cancel()
    await asyncio.wait([running])


def run(dispatch, hour_s, folder):
    path = folder / "day.json"
    path.write_text(json.dumps(overlay(hour_s)))
    day = Day(read_network(NETWORK, overlay=path), hour_s)
    flags = "--overlay", path, *settings(dispatch, hour_s)
    with (
        Broker() as broker,
        Service(folder / dispatch, broker.url, *flags, network=NETWORK) as service,
    ):
        service.await_ready()
        asyncio.run(play(day, broker.port, service))
        failures = service.log().count("no dispatch for")
    day.broken += [str(entry) for entry in day.timeline if entry.kind == "unsafe"]
    loads = " or ".join(str(len(served)) for served in day.served)
    print(f"{dispatch}: fuel ${day.fuel:,.2f} for {day.load_kwh:,.0f} kWh to {loads} loads")
    print("  kWh:", ", ".join(f"{name} {kwh:,.0f}" for name, kwh in sorted(day.kwh.items())))
    print("  most of a rating:", ", ".join(f"{n} {x:.1%}" for n, x in sorted(day.loading.items())))
    print(
        f"  {day.states:,} states: {day.low_pu:.3f} to {day.high_pu:.3f} pu, "
        f"{len(day.broken)} limits broken\n"
        f"  {day.commands} set-points, at up to {day.ramp:.0%} of a ramp; {failures} failed solves"
    )
    for line in day.broken[:10]:
        print(f"  {line}")
    return day


def compare(optimal, sharing):
    """Checks that optimal dispatch used less fuel for the same loads, and broke no limit.

    Stored energy costs no fuel, so any extra that it drew from storage is charged at the dearest
    generator's price.
    """
    units = optimal.plant.generators
    dearest = max(u.cost.at(u.rating_kw) - u.cost.at(u.rating_kw - 1) for u in units if u.cost)
    stored = (u.id for u in units if u.technology == "storage")
    more_kwh = sum(optimal.kwh[name] - sharing.kwh[name] for name in stored)
    charged = optimal.fuel + dearest * max(more_kwh, 0)
    return [
        verdict("no limit is broken, and nothing trips", not (optimal.broken or sharing.broken)),
        verdict("the same loads are served all day", len(optimal.served | sharing.served) == 1),
        verdict(
            f"{1 - optimal.fuel / sharing.fuel:.1%} less fuel, or {1 - charged / sharing.fuel:.1%} "
            f"with {more_kwh:,.0f} kWh more from storage charged at ${dearest:.2f}",
            charged < sharing.fuel,
        ),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=90, help="that a day takes (90)")
    parser.add_argument("--keep", type=Path, help="a new folder for the logs and journals")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.keep or Path(scratch)
        folder.mkdir(exist_ok=True)
        days = [run(dispatch, args.seconds / 24, folder) for dispatch in ("optimal", "sharing")]
    return not all(compare(*days))


if __name__ == "__main__":
    sys.exit(main())
