"""Follows the upstream supply at each grid source: low, then lost, then back, then steady.

A fault that is still being fed also pulls the voltage down. So a low voltage counts as a lost
supply only once it has lasted for the settle time.
"""

from gridmend.control.events import SupplyReported
from gridmend.control.site import Site


def take_report(site: Site, event: SupplyReported) -> bool:
    """Records a grid source's voltage. Returns whether a lost supply has come back."""
    supply, source = site.state.supply, event.source
    was_lost = source in supply.lost
    if event.available:
        supply.low_at.pop(source, None)
        if was_lost:
            regain(site, source)
    elif not was_lost and source not in supply.low_at:
        supply.low_at[source] = site.now
    return event.available and was_lost


def regain(site: Site, source: str) -> None:
    del site.state.supply.lost[source]
    site.state.supply.back_at[source] = site.now
    site.note("supply", f"the supply at {source} is back")


def run_timers(site: Site) -> bool:
    """Returns whether a supply has now become lost, or has become steady."""
    supply, policy, has_changed = site.state.supply, site.policy, False
    for source, at in list(supply.low_at.items()):
        if site.run_timer(at + policy.settle):
            del supply.low_at[source]
            supply.back_at.pop(source, None)
            supply.lost[source], has_changed = None, True
            site.note("supply", f"the supply at {source} is lost")
        elif source in supply.back_at:
            supply.back_at[source] = site.now
    for source, at in list(supply.back_at.items()):
        if site.run_timer(at + policy.return_delay):
            del supply.back_at[source]
            has_changed = True
            site.note("supply", f"the supply at {source} is steady")
    return has_changed
