"""Plans the cases of a study, and works out why any load stays without supply.

This code runs in the worker processes. With the default method, a case gives the same result on any
machine.
"""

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

# The search is limited by a count of work and not by the clock, so that results do not depend on
# the machine's speed. This much work stands for one second of the budget.
_WORK_PER_S = 50_000_000


@dataclass(frozen=True)
class StudySettings:
    """Everything that a worker needs to plan the cases of one study."""

    network: str  # As JSON, since a cluster's workers do not have the file.
    limits: LimitSettings
    method: MethodName
    meshed: bool
    budget_s: float
    # The load range, the generation range and the uncertainty budget, as `ranges_of` takes them.
    ranges: tuple[float | None, float | None, float | None] = (None, None, None)
    # If false, plans assume nominal demand, and only the trials use the ranges.
    robust: bool = True
    chance: ChanceOptions = field(default_factory=ChanceOptions)
    samples: int = 0
    seed: int = 0


class Result(BaseModel):
    """The outcome of one case: the load served, and the load left dark for each of three causes."""

    faults: Faults
    error: str = ""
    served_kw: float = 0.0
    faulted_kw: float = 0.0  # Load inside the faulted zones.
    # Load whose every path to a source crosses a fault or cannot be closed.
    cut_off_kw: float = 0.0
    limited_kw: float = 0.0  # Load that has a path, but is left off or curtailed to keep a limit.
    operations: int = 0
    objective: float = 0.0
    bound: float = 0.0
    proven: bool = False
    # `cut_off_kw` and `limited_kw` by zone, without the curtailed load.
    cut_off: dict[str, float] = {}
    limited: dict[str, float] = {}
    trials: Trials | None = None


def work_for(budget_s: float) -> int:
    return int(budget_s * _WORK_PER_S)


@lru_cache(maxsize=1)
def _grid(settings: StudySettings) -> Grid:
    """Builds the grid and warms up the planner. The cache makes this happen once in a worker."""
    network = Network.model_validate_json(settings.network)
    load_method(settings.method)
    grid = build_island_grid(network, *settings.limits)
    warm_up_for(grid, meshed=settings.meshed)
    return grid


def run_cases(settings: StudySettings, cases: list[Faults]) -> list[Result]:
    grid = _grid(settings)
    ranges = ranges_of(grid, *settings.ranges)
    return [_run(grid, settings, ranges, faults) for faults in cases]


def _run(grid: Grid, settings: StudySettings, ranges: Ranges | None, faults: Faults) -> Result:
    situation = from_file(grid, faults, settings.meshed)
    held = replace(situation, ranges=ranges if settings.robust else None)
    problem = Problem(held, settings.budget_s, method=settings.method, chance=settings.chance)
    work = work_for(settings.budget_s) if settings.method == "auto" else None
    try:
        plan = solve(grid, problem, work)
    except NoPlanError as error:
        return Result(faults=faults, error=str(error))
    seed = settings.seed + zlib.crc32(" ".join(faults).encode())  # Each case has its own samples.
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
        trials=try_plan(limited(grid, problem), situation, plan, ranges, settings.samples, seed)
        if ranges and settings.samples
        else None,
        limited=by_zone(lost & reachable),
        **plan.model_dump(include={"served_kw", "operations", "objective", "bound", "proven"}),
    )
