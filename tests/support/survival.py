"""Seeded campuses with a year's profile, and an exact MILP of how long their loads can last."""

from datetime import UTC, datetime

import highspy
import numpy as np

from gridmend.network.islands import build_island_grid
from gridmend.network.profile import Profile
from gridmend.network.situation import from_file
from gridmend.planning.schedule.problem import ScheduleProblem, solve_schedule
from gridmend_contracts import Network
from gridmend_contracts.forecast import Forecast


def campus(seed: int, hours: int = 8760, ohm: float = 0.001) -> tuple[Network, Profile]:
    """One or two diesels, one or two batteries and PV, for a ward and a switched shop."""
    draw, clock = np.random.default_rng(seed), np.arange(hours)
    unit = {"bus": "plant", "kind": "generator", "grid_forming": True}
    sources = [{"id": "utility", "bus": "utility"}]
    diesels, batteries = 1 + (seed % 4 == 3), 1 + (seed % 3 == 2)
    for n in range(diesels):
        kw = draw.uniform(150, 400) / diesels
        fuel = {
            "energy_kwh": draw.uniform(1500, 5000) / diesels,
            "idle_kw": draw.uniform(0.05, 0.2) * kw,
        }
        least = {"p_min_kw": 0.3 * kw * (seed % 2), "least_run_min": 120 * (seed % 5 == 4)}
        sources.append(
            {"id": f"diesel{n}", "technology": "fuel", "rating_kw": kw} | unit | fuel | least
        )
    for n in range(batteries):
        kw = draw.uniform(100, 300) / batteries
        full_kwh = kw * draw.uniform(2, 4)
        store = {"capacity_kwh": full_kwh, "energy_kwh": full_kwh * draw.uniform(0.4, 1)}
        store |= {"efficiency": draw.uniform(0.88, 0.97), "grid_forming": seed % 7 != 6}
        sources.append(
            {"id": f"battery{n}", "technology": "storage", "rating_kw": kw} | unit | store
        )
    sources.append({"id": "pv", "bus": "plant", "kind": "generator", "technology": "pv"})
    line = {"r_ohm": [[ohm]], "x_ohm": [[ohm]]}
    network = Network(
        buses=[{"id": bus, "base_kv": 4.16} for bus in ("utility", "plant", "far")],
        branches=[
            {"id": "intake", "from_bus": "utility", "to_bus": "plant", **line},
            {"id": "line", "from_bus": "plant", "to_bus": "far", **line},
        ],
        switches=[{"id": "pcc", "branch": "intake"}, {"id": "shop", "load": "shop"}],
        loads=[
            {"id": "ward", "bus": "far", "p_kw": [200], "q_kvar": [40], "priority": 10},
            {"id": "shop", "bus": "plant", "p_kw": [100]},
        ],
        sources=sources,
    )
    ward_kw = 150 + 40 * np.cos((clock - 15) * np.pi / 12) + draw.uniform(-15, 15, hours)
    season = 0.75 - 0.25 * np.cos(clock * 2 * np.pi / 8760)
    clouds = draw.uniform(0.3, 1, hours // 24 + 1)[clock // 24]
    sun = np.sin((clock % 24 - 6) * np.pi / 13).clip(0) * season * clouds
    p_kw = {"load:ward": ward_kw, "source:pv": draw.uniform(200, 700) * sun}
    return network, Profile(datetime(2026, 1, 1, tzinfo=UTC), 60, p_kw)


def sent_kw(network: Network, ward_kw: float) -> float:
    """The ward's power with the loss of its line. All the sources are at the other end."""
    ohm, volts = network.branches[1].r_ohm[0][0] * (1 + 1j), 4160
    for _ in range(30):
        amps = (1000 * ward_kw * (1 + 0.2j) / volts).conjugate()
        volts = 4160 - ohm * amps
    return (4160 * amps.conjugate()).real / 1000


def can_last(network: Network, profile: Profile, start: int, hours: int) -> bool | None:
    """Whether any dispatch carries the ward for so long. None if HiGHS cannot decide."""
    model = highspy.Highs()
    model.silent()
    model.setOptionValue("time_limit", 3.0)
    units = [source for source in network.generators if source.energy_kwh]
    left, past = {unit.id: unit.energy_kwh for unit in units}, {unit.id: (0, 0) for unit in units}
    for t in np.arange(start, start + hours) % profile.periods:
        given, references = model.addVariable(ub=profile.p_kw["source:pv"][t]), 0
        for unit in units:
            kw, level = (
                model.addVariable(ub=unit.rating_kw),
                model.addVariable(ub=unit.capacity_kwh or 1e9),
            )
            if unit.technology == "storage":
                taken, runs = model.addVariable(ub=unit.rating_kw), 1
                used, given = kw * (1 / unit.efficiency) - taken * unit.efficiency, given - taken
            else:
                runs, (before, earlier) = model.addBinary(), past[unit.id]
                model.addConstrs(kw <= unit.rating_kw * runs, kw >= unit.p_min_kw * runs)
                if unit.least_run_min:
                    model.addConstr(runs >= before - earlier)
                used, past[unit.id] = kw + unit.idle_kw * runs, (runs, before)
            model.addConstr(level == left[unit.id] - used)
            left[unit.id], given = level, given + kw
            references = references + runs * unit.grid_forming
        shop_kw = 100 * model.addBinary() if any(unit.p_min_kw for unit in units) else 0
        model.addConstr(given == sent_kw(network, profile.p_kw["load:ward"][t]) + shop_kw)
        model.addConstr(references >= 1)
    model.run()
    status = highspy.HighsModelStatus
    return {status.kOptimal: True, status.kInfeasible: False}.get(model.getModelStatus())


def is_scheduled(network: Network, profile: Profile, start: int, hours: int) -> bool:
    """Whether the scheduler, which checks every period in AC, carries the ward for so long."""
    grid, faults = build_island_grid(network), ("source:utility",)
    periods = np.arange(start, start + hours) % profile.periods
    p_kw = {name: kw[periods].tolist() for name, kw in profile.p_kw.items()}
    forecast = Forecast(start=profile.start, period_min=60, p_kw=p_kw | {"load:shop": [0] * hours})
    problem = ScheduleProblem(from_file(grid, faults), forecast, max_work=3, faults=faults)
    return all("ward" in period.served for period in solve_schedule(grid, problem).periods)
