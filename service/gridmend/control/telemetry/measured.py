"""Records where the meters disagree with the model. `meter_watch` finds those places."""

from gridmend.control.events import BackfeedMeasured, LimitsMeasured, PickupMeasured
from gridmend.control.model.stray_supply import metered_nodes
from gridmend.control.site import Site


def take_backfeed(site: Site, event: BackfeedMeasured) -> None:
    measured, element = site.state.measured, event.element
    if event.live:
        measured.backfed[element] = None
        site.note("backfeed", f"{element} reads live, although no known source feeds it")
        return
    measured.overruled.pop(element, None)
    if element in measured.backfed:
        del measured.backfed[element]
        site.note("evidence", f"{element} reads dead again")


def forget_backfeed_where_live(site: Site) -> None:
    """Forgets the live readings that the model now accounts for."""
    measured = site.state.measured
    for table in measured.backfed, measured.overruled:
        for element in list(table):
            if site.model.tree.live[metered_nodes(site.grid, element)].any():
                del table[element]


def overrule(site: Site, element: str) -> bool:
    """Disbelieves a meter that shows back-feed, until it agrees with the model again."""
    measured = site.state.measured
    if element not in measured.backfed:
        return False
    del measured.backfed[element]
    measured.overruled[element] = None
    return True


def take_pickup(site: Site, event: PickupMeasured) -> None:
    if event.live:
        forget_pickup(site, event.switch)
    else:
        site.state.measured.dead_since[event.switch] = site.now, event.element
        site.note("evidence", f"{event.element} reads dead, although {event.switch} has closed")


def forget_pickup(site: Site, switch: str) -> None:
    site.state.measured.dead_since.pop(switch, None)


def take_limits(site: Site, event: LimitsMeasured) -> None:
    measured = site.state.measured
    measured.excess, measured.excess_after = event.excess, event.moved_at
    measured.disowned = event.disowned


def present_excess(site: Site) -> dict[int, float] | None:
    """Returns the measured excess over the normal limits, or None if a switch has moved since."""
    measured = site.state.measured
    return measured.excess if measured.excess_after == site.state.switches.moved_at else None
