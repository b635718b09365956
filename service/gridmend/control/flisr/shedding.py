"""Follows a breaker that protection has opened to shed load, until that load is back.

Shedding is no fault. Someone wants that load off, so a hold keeps it dark until the release.
"""

from gridmend.control.execution import commands
from gridmend.control.flisr import holds, trips
from gridmend.control.site import Site
from gridmend.control.telemetry.switches import SwitchNews

_CAUSES = {"load_shed": "load shedding"}


def begin(site: Site, news: SwitchNews, seemed_tripped: bool) -> None:
    """Holds what the breaker fed. `seemed_tripped` is true if it had opened with no cause given."""
    breaker, state = news.switch, site.state
    cause = state.relays.shed[breaker]
    site.note("shed", f"{breaker} has tripped for {_CAUSES.get(cause, cause)}, which is no fault")
    if command := state.commands.switching_at(breaker):
        commands.finish(site, command, "failed")
    if news.was_closed or seemed_tripped:
        state.shedding.breakers[breaker] = None
    trips.forget_trip(site, breaker)
    holds.hold_shed_load(site, breaker)


def release(site: Site, news: SwitchNews) -> None:
    site.note("shed", f"the shed at {news.switch} is released")
    holds.release_shed_load(site, news.switch, is_back=news.report.position == "closed")


def take_close(site: Site, breaker: str) -> None:
    site.state.shedding.breakers.pop(breaker, None)


def released(site: Site) -> list[str]:
    """Returns the breakers whose shed is over, and that are still open."""
    return [name for name in site.state.shedding.breakers if name not in site.state.relays.shed]


def forget_incident(site: Site) -> None:
    for breaker in released(site):
        del site.state.shedding.breakers[breaker]
