"""Times schedules of a day and of a week on two feeders, and judges every period in OpenDSS.

It also sets the load served on `onm_ieee13` beside the figures that PowerModelsONM publishes.
"""

import argparse
import json
import sys
import time
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import numpy as np

from common import shared, verdict
from gridmend.api.networks import read_network
from gridmend.formats.forecast import ForecastOptions, read_forecast
from gridmend.network.islands import build_island_grid
from gridmend.network.situation import from_file
from gridmend.planning.schedule.problem import ScheduleProblem, solve_schedule
from gridmend.planning.warmup import warm_up_for
from gridmend_contracts.forecast import Forecast
from support.schedules import replay

PUBLISHED = (14.2, 18.0, 51.9, 64.7, 61.2, 53.4, 82.3, 81.9)
WORK = 2  # Steps of improvement for each day, when the clock is not used.


def microgrids(hours):
    """Returns ieee123-microgrids in a blackout, with fuel for half of the time at full power."""
    network, draw = read_network("ieee123-microgrids"), np.random.default_rng(0)
    clock, changes, p_kw = np.arange(hours) % 24, {}, {}
    for unit in network.generators:
        kw = unit.rating_kw
        if unit.technology == "fuel":
            changes[unit.id] = {"energy_kwh": kw * hours / 2, "idle_kw": 0.08 * kw}
            changes[unit.id] |= {"p_min_kw": 0.25 * kw, "least_run_min": 120, "least_rest_min": 120}
        elif unit.technology == "storage":
            changes[unit.id] = {"energy_kwh": 2 * kw, "capacity_kwh": 4 * kw, "efficiency": 0.95}
        else:
            sun = np.sin((clock - 6) * np.pi / 13).clip(0) * draw.uniform(0.7, 1, hours)
            p_kw[f"source:{unit.id}"] = (kw * sun).tolist()
    for load in network.loads:
        shape = 0.7 + 0.3 * np.cos((clock - draw.uniform(11, 19)) * np.pi / 12)
        p_kw[f"load:{load.id}"] = (load.total_kva.real * shape).tolist()
    forecast = Forecast(start=datetime(2026, 7, 1, tzinfo=UTC), period_min=60, p_kw=p_kw)
    return read_network(network, {"sources": changes}), forecast, ("source:source",)


def iowa(hours):
    """Returns Iowa 240 with PowerModelsONM's events, which are spread out over a longer horizon."""
    folder = shared("data/opendss/iowa240")
    forming = {name: {"grid_forming": True} for name in ("bat1", "bat2", "bat3")}
    forming["gen3"] = {"grid_forming": True, "rating_kw": 1500, "p_kw": 0, "q_kvar": 0}
    band = {"v_min_pu": 0.95, "v_max_pu": 1.05, "emergency_v_min_pu": 0.95}
    overlay = {"sources": forming, "defaults": {"buses": band | {"emergency_v_max_pu": 1.05}}}
    network = read_network(folder / "network.iowa240.dss", overlay)
    forecast = read_forecast(folder / "network.iowa240.dss", network, ForecastOptions(hours=hours))
    locked, released = locks(folder / "events.iowa240.json")
    back = {name: step * hours / 24 for name, step in released.items()}
    return network, with_repairs(forecast, back), locked


def locks(path):
    """Returns the switches that ONM's events lock open, and the period that releases each."""
    locked, released = {}, {}
    for event in json.loads(path.read_text()):
        name = event["affected_asset"].replace("line.", "branch:")
        if event["event_data"]["dispatchable"] == "YES":
            released[name] = event["timestep"] - 1
        else:
            locked[name] = True
    return tuple(locked), released


def with_repairs(forecast, hours):
    repairs = {name: forecast.start + timedelta(hours=h) for name, h in hours.items()}
    return forecast.model_copy(update={"repairs": repairs})


def solved(network, forecast, faults, budget_s=10, max_work=None):
    """Returns the schedule, and the processor time that it took."""
    grid = build_island_grid(network)
    warm_up_for(grid)
    problem = ScheduleProblem(from_file(grid, faults), forecast, budget_s, max_work, faults)
    started = time.process_time()
    return solve_schedule(grid, problem), time.process_time() - started


def holds(name, case, schedule):
    problems = list(replay(*case, schedule))
    for problem in problems[:5]:
        print(f"        {problem}")
    return verdict(f"{name}: {len(problems)} problems in OpenDSS (0)", not problems)


def feeder(name, make):
    case = make(24)
    schedule, cpu_s = solved(*case)
    served = sum(p.served_kw for p in schedule.periods) / sum(p.demand_kw for p in schedule.periods)
    text = f"{name}, 24 periods: {schedule.solve_ms / 1e3:.1f} s (10), {cpu_s:.1f} s of processor,"
    text += f" {served:.1%} of the kWh served, gap {schedule.gap:.2%}"
    met = [verdict(text, schedule.solve_ms <= 10e3), holds(name, case, schedule)]
    seconds = {}
    for hours in (24, 48, 96, 168):
        schedule, seconds[hours] = solved(*(case := make(hours)), max_work=WORK * hours // 24)
        print(
            f"        {hours} periods: {seconds[hours]:.1f} s of processor, gap {schedule.gap:.2%}"
        )
    power = np.polyfit(np.log(list(seconds)), np.log(list(seconds.values())), 1)[0]
    met.append(
        verdict(f"{name}: time grows as periods to the power {power:.2f} (1.3)", power <= 1.3)
    )
    return all([*met, holds(f"{name}, 168 periods", case, schedule)])


def onm_ieee13():
    """Returns ONM's 13-bus case, with the settings that its OpenDSS file lacks or overwrites."""
    folder = shared("data/opendss/onm_ieee13")
    path = folder / "ieee13_feeder.opendss.dss"
    stored = {"battery_mg1a": 25, "battery_mg1b": 5, "battery_mg1c": 500}
    sources = {name: {"grid_forming": True, "energy_kwh": kwh} for name, kwh in stored.items()}
    sources["675"] = {"grid_forming": True, "p_kw": 0, "q_kvar": 0}
    sources["pv_mg1a"] = {"p_kw": 25}
    limited = {"rating_a": 25, "emergency_a": 25}
    overlay = {
        "sources": sources,
        "switches": {"632645": {"controlled": False}},
        "branches": {"801675": limited, "800801": limited},
        "defaults": {"buses": {"v_min_pu": 0.9, "v_max_pu": 1.1}},
    }
    network = read_network(path, overlay)
    forecast = read_forecast(path, network, ForecastOptions(hours=8))
    settings = json.loads((folder / "ieee13_settings.json").read_text())
    inside = {name for name, bus in settings["bus"].items() if "microgrid_id" in bus}
    loads = [load.id for load in network.loads if load.bus in inside]
    return network, forecast, locks(folder / "ieee13_events.json")[0], loads


def closes(schedule):
    """Returns the most switches that close at the start of any period."""
    opened = [set(period.open) for period in schedule.periods]
    return max(len(before - after) for before, after in pairwise(opened))


def comparison():
    """ONM closes one switch a step. So each step releases one more, in the best order found."""
    network, forecast, locked, loads = onm_ieee13()
    order = []

    def attempt(names):
        released = with_repairs(
            forecast, {name: step for step, name in enumerate(names, 1) if name}
        )
        return released, solved(network, released, locked, max_work=WORK)[0]

    def merit(name):
        schedule = attempt([*order, name])[1]
        return closes(schedule) <= 1, round(schedule.objective, 3)

    for _ in PUBLISHED[1:]:
        order.append(max([*(name for name in locked if name not in order), None], key=merit))
    released, schedule = attempt(order)
    kw = np.array([forecast.p_kw[f"load:{name}"] for name in loads]).T
    served = np.array([[name in period.served for name in loads] for period in schedule.periods])
    rows = {
        "PowerModelsONM": PUBLISHED,
        "microgrid load": 100 * (kw * served).sum(axis=1) / kw.sum(axis=1),
        "all load": [100 * period.served_kw / period.demand_kw for period in schedule.periods],
    }
    print(f"        onm_ieee13, % served by step. Switches are released as {order}")
    for name, row in rows.items():
        print(f"        {name:15}", *(f"{share:6.1f}" for share in row))
    most = closes(schedule)
    met = verdict(f"onm_ieee13: at most {most} close a step (1)", most <= 1)
    return holds("onm_ieee13", (network, released, locked), schedule) and met


if __name__ == "__main__":
    parts = {
        "ieee123": lambda: feeder("ieee123-microgrids", microgrids),
        "iowa240": lambda: feeder("iowa240", iowa),
        "onm_ieee13": comparison,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=parts, help=f"of {', '.join(parts)}")
    met = [parts[name]() for name in parser.parse_args().parts]
    sys.exit(not all(met))
