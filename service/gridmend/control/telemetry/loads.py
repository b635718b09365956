"""Records the load estimates, and the limits that curtailable loads report."""

import math

from gridmend.control.events import ExtremesMeasured, LoadsEstimated
from gridmend.control.site import Site
from gridmend_contracts import LoadState

_ECHO_TOLERANCE = 0.01  # How far a controller may round a limit.


def take_estimates(site: Site, event: LoadsEstimated) -> None:
    site.state.loads.estimates.update(event.changes)


def take_extremes(site: Site, event: ExtremesMeasured) -> None:
    site.state.loads.extremes.update(event.changes)


def record(site: Site, load: str, report: LoadState) -> None:
    site.state.loads.current[load] = report


def is_news(site: Site, load: str, report: LoadState) -> bool:
    """Whether the report shows another limit than the last one did, or another mode of control."""
    last = site.state.loads.current.get(load)
    return last is None or last.remote != report.remote or not is_same_limit(report.p_kw, last.p_kw)


def is_same_limit(one_kw: float | None, other_kw: float | None) -> bool:
    """Whether two limits are the same but for rounding. None means no limit."""
    return math.isclose(
        ceiling_kw(one_kw), ceiling_kw(other_kw), rel_tol=_ECHO_TOLERANCE, abs_tol=1e-6
    )


def ceiling_kw(limit_kw: float | None) -> float:
    return math.inf if limit_kw is None else limit_kw
