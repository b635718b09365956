"""The upstream supply: low, then lost, then back, then steady."""

from gridmend.control.events import SupplyReported
from gridmend.control.site import Site


def take_supply(site: Site, event: SupplyReported) -> None:
    memory, source = site.memory, event.source
    if event.available:
        memory.supply_low_at.pop(source, None)
        if source in memory.supply_lost:
            regain(site, source)
    elif source not in memory.supply_lost:
        memory.supply_low_at.setdefault(source, site.now)


def regain(site: Site, source: str) -> None:
    del site.memory.supply_lost[source]
    site.memory.supply_back_at[source] = site.now
    _announce(site, source, "back")


def age_supply(site: Site) -> list[str]:
    """Returns why no close should go ahead just now."""
    memory, policy = site.memory, site.policy
    for source, at in list(memory.supply_low_at.items()):
        if site.reached(at + policy.settle):
            del memory.supply_low_at[source]
            memory.supply_back_at.pop(source, None)
            memory.supply_lost[source] = None
            _announce(site, source, "lost")
        elif source in memory.supply_back_at:
            memory.supply_back_at[source] = site.now
    for source, at in list(memory.supply_back_at.items()):
        if site.reached(at + policy.return_delay):
            del memory.supply_back_at[source]
            _announce(site, source, "steady")
    return [f"the voltage at {source} is down" for source in memory.supply_low_at]


def _announce(site: Site, source: str, state: str) -> None:
    site.note("supply", f"the supply at {source} is {state}")
    site.reopen_window()
    site.revise()
