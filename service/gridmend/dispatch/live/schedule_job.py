"""A request for a schedule, as it passes from the daemon to the dispatch process.

The forecast is put together in that process too, since that takes long for a large site.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime

from gridmend.network.history import History
from gridmend.network.model import Grid
from gridmend.network.profile import Profile
from gridmend.planning.schedule.problem import ScheduleProblem, solve_schedule
from gridmend.planning.zones import NoPlanError
from gridmend_contracts.forecast import Forecast
from gridmend_contracts.schedule import Schedule


@dataclass(frozen=True, eq=False)
class Outlook:
    """What is known of the power to come."""

    forecast: Forecast | None = None
    history: History = field(default_factory=History)
    # By element: its measured power so far, as a multiple of what the forecast gave.
    corrections: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class ScheduleJob:
    """The horizon to schedule, and the problem but for its forecast."""

    start: datetime
    period_min: float
    periods: int
    problem_for: Callable[[Forecast], ScheduleProblem]
    outlook: Outlook = field(default_factory=Outlook)


def answer(grid: Grid, job: ScheduleJob, max_work: int | None = None) -> Schedule | str:
    """Returns the schedule, or the reason why there is none."""
    problem = replace(job.problem_for(_forecast(grid, job)), max_work=max_work)
    try:
        found = solve_schedule(grid, problem)
    except NoPlanError as error:
        return str(error)
    notes = dict.fromkeys((*problem.forecast.notes, *found.notes))
    return found.model_copy(update={"notes": tuple(notes)})


def _forecast(grid: Grid, job: ScheduleJob) -> Forecast:
    """Returns the corrected forecast over the horizon. The site's history fills in the rest."""
    horizon, given = (job.start, job.period_min, job.periods), job.outlook.forecast
    usual = job.outlook.history.as_forecast(grid.network, *horizon)
    if given is None:
        return usual
    profile, corrections = Profile.of(given).cut(*horizon), job.outlook.corrections
    p_kw = {name: kw * corrections.get(name, 1.0) for name, kw in profile.p_kw.items()}
    notes = profile.notes
    if lacking := len(usual.p_kw.keys() - p_kw.keys()):
        notes += (
            f"the forecast lacks {lacking} load(s) or PV source(s), which follow their history",
        )
    merged = replace(profile, p_kw={**Profile.of(usual).p_kw, **p_kw}, notes=notes).as_forecast()
    # A delivery that is past is in the measured fuel, or has not come.
    coming = tuple(each for each in given.refuellings if each.at > job.start)
    return merged.model_copy(update={"refuellings": coming})
