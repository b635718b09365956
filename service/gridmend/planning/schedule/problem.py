"""The scheduler's inputs, and its entry point `solve_schedule`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from gridmend.checks.limits import AsFound, ModelErrors
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend_contracts.forecast import Forecast
from gridmend_contracts.schedule import Schedule


@dataclass(frozen=True)
class SourceNow:
    """A generator's present state."""

    running: bool = False
    for_min: float = math.inf  # How long it has been running, or resting.
    p_kw: float = 0.0
    energy_kwh: float | None = None  # The fuel or charge left. None means the file's.
    # If false, it is neither started nor stopped. It keeps its power, unless it is a reference.
    commandable: bool = True
    available_kw: float = math.inf  # A limit on its power in every period, beside its ratings.


@dataclass(frozen=True)
class LoadNow:
    """A load's history in this outage. The situation says whether it has supply now."""

    for_min: float = math.inf  # How long ago it was last switched on or off.
    pickups: int = 0  # How often it was switched on in the last 24 hours.
    served_h: float = 0.0


@dataclass(frozen=True)
class LoadRules:
    """The limits on switching loads, and their cold load. A load may always be switched off."""

    max_pickups: int | None = None  # How often a load may be switched on in a day.
    least_off_min: float = 0.0
    cold_load_factor: float = 1.0
    cold_load_min: float = 0.0  # It is rounded up to whole periods.


@dataclass(frozen=True)
class Margin:
    """A worse outage than the forecast, in which the critical loads must still have energy."""

    less_sun: float = 0.0  # The share by which renewable sources fall short.
    more_load: float = 0.0
    overrun_h: float = 0.0  # How much later the horizon ends, and repairs and fuel come.


@dataclass(frozen=True, eq=False)
class ScheduleProblem:
    """A request for a schedule. The first period starts from `situation`."""

    situation: Situation  # Give its demands without cold load.
    forecast: Forecast
    budget_s: float = 2.0
    # If set, this many steps of improvement replace the clock, so the result is repeatable.
    max_work: int | None = None
    # The faulted elements. One that the forecast does not repair keeps its zone dead throughout.
    faults: tuple[str, ...] = ()
    # By id. A source that is left out may be commanded, and runs if it is a reference.
    sources: Mapping[str, SourceNow] = field(default_factory=dict)
    loads: Mapping[str, LoadNow] = field(default_factory=dict)  # By id.
    rules: LoadRules = LoadRules()
    margin: Margin | None = None
    # In this many periods from the first, only load switches move and the references stay.
    held_periods: int = 0
    previous: Schedule | None = None  # The warm start.
    as_found: AsFound | None = None  # Violations from before the incident. The file's if absent.
    model_errors: ModelErrors = field(default_factory=dict)


def solve_schedule(
    grid: Grid, problem: ScheduleProblem, stop: Callable[[], bool] = bool
) -> Schedule:
    """Returns the best schedule found within the budget. Every period has passed the AC checker.

    `grid` comes from `build_island_grid`, and must still have its network's elements. `stop` ends
    the improvement early when it returns true.

    Raises:
        InputError: The forecast names an element that the network does not have.
        NoPlanError: In some period, no permitted switching gives a state that the checker accepts.
    """
    # The daemon makes problems, and must not load HiGHS to do so.
    from gridmend.planning.schedule.solver import solve

    return solve(grid, problem, stop)
