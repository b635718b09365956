"""One case of a study. It runs in whatever process it is sent to, and gives the same answer."""

import zlib
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from pydantic import BaseModel

from gridmend.network.islands import build_island_grid
from gridmend.network.jit import Mask
from gridmend.network.model import Grid
from gridmend.network.ranges import Ranges, ranges_of
from gridmend.network.situation import from_file
from gridmend.network.topology import components, reach
from gridmend.planning.methods.registry import load_method
from gridmend.planning.planner import limited, solve
from gridmend.planning.problem import Problem
from gridmend.planning.warmup import warm_up_for
from gridmend.planning.zones import NoPlanError, reduce
from gridmend.study.cases import Faults
from gridmend.study.trials import Trials, try_plan
from gridmend_contracts import Network
from gridmend_contracts.chance import ChanceOptions
from gridmend_contracts.plan import LimitSettings, MethodName

# The search is given work in place of time, so that no answer depends on the machine.
_WORK_PER_S = 50_000_000


@dataclass(frozen=True)
class Setting:
    network: str  # As JSON, since a cluster's workers do not have the file.
    limits: LimitSettings
    method: MethodName
    meshed: bool
    budget_s: float
    ranges: tuple[float | None, float | None, float | None] = (None, None, None)  # For `ranges_of`.
    robust: bool = True  # If false, the plans take no heed of the ranges, though the trials do.
    chance: ChanceOptions = field(default_factory=ChanceOptions)
    samples: int = 0
    seed: int = 0


class Result(BaseModel):
    faults: Faults
    error: str = ""
    served_kw: float = 0.0
    faulted_kw: float = 0.0  # In the faulted zones themselves.
    cut_off_kw: float = 0.0  # With no sound path to a source.
    limited_kw: float = 0.0  # With a path, but past a limit.
    operations: int = 0
    objective: float = 0.0
    bound: float = 0.0
    proven: bool = False
    cut_off: dict[str, float] = {}  # By zone, in kW.
    limited: dict[str, float] = {}
    trials: Trials | None = None


@lru_cache(maxsize=1)
def _grid(setting: Setting) -> Grid:
    network = Network.model_validate_json(setting.network)
    load_method(setting.method)
    grid = build_island_grid(network, *setting.limits)
    warm_up_for(grid, meshed=setting.meshed)
    return grid


def run_cases(setting: Setting, cases: list[Faults]) -> list[Result]:
    grid = _grid(setting)
    ranges = ranges_of(grid, *setting.ranges)
    return [_run(grid, setting, ranges, faults) for faults in cases]


def _run(grid: Grid, setting: Setting, ranges: Ranges | None, faults: Faults) -> Result:
    situation = from_file(grid, faults, setting.meshed)
    held = replace(situation, ranges=ranges if setting.robust else None)
    problem = Problem(held, setting.budget_s, method=setting.method, chance=setting.chance)
    work = int(setting.budget_s * _WORK_PER_S) if setting.method == "auto" else None
    try:
        plan = solve(grid, problem, work)
    except NoPlanError as error:
        return Result(faults=faults, error=str(error))
    seed = setting.seed + zlib.crc32(" ".join(faults).encode())  # Each case has its own samples.
    zone = components(grid.graph, situation.fixed | grid.load_switches)
    lost = reach(grid.graph, grid.normally_closed, grid.sources)
    live = reach(grid.graph, grid.end_of(plan), grid.sources & ~situation.forbidden)
    lost, curtailed_kw = lost & ~live, grid.load_kw[live].sum() - plan.served_kw
    faulted = lost & np.isin(zone, zone[situation.forbidden])
    lost &= ~faulted
    reachable = reduce(grid, situation).reachable

    def by_zone(nodes: Mask) -> dict[str, float]:
        load_kw = np.bincount(zone, grid.load_kw * nodes)
        return {grid.node_names[i]: float(load_kw[i]) for i in load_kw.nonzero()[0].tolist()}

    return Result(
        faults=faults,
        faulted_kw=grid.load_kw[faulted].sum(),
        cut_off_kw=grid.load_kw[lost & ~reachable].sum(),
        limited_kw=grid.load_kw[lost & reachable].sum() + max(curtailed_kw, 0),
        cut_off=by_zone(lost & ~reachable),
        trials=try_plan(limited(grid, problem), situation, plan, ranges, setting.samples, seed)
        if ranges and setting.samples
        else None,
        limited=by_zone(lost & reachable),
        **plan.model_dump(include={"served_kw", "operations", "objective", "bound", "proven"}),
    )
