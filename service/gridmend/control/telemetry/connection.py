"""Records the state of the service's own broker connection, clock and journal."""

from gridmend.control.events import BrokerConnection, ClockSet, JournalHealth
from gridmend.control.site import Site


def take_broker(site: Site, event: BrokerConnection) -> None:
    connection = site.state.connection
    if site.state.incident and event.state != connection.broker:
        if event.state == "down":
            site.note("link", "the service has lost the broker, or is stopping")
        elif event.state == "synced" and connection.synced_at:
            site.note("link", "the link to the broker is back")
        elif event.state == "synced":
            site.note("link", "the service has restarted")
    connection.broker = event.state
    if event.state == "synced":
        connection.synced_at = site.now


def take_clock(site: Site, event: ClockSet) -> bool:
    """Returns whether the clock has stepped far enough to upset a command in flight."""
    connection = site.state.connection
    step_s = abs(event.offset_s - connection.offset_s)
    connection.offset_s, connection.system_offset_s = event.offset_s, event.system_offset_s
    return step_s > site.policy.grace / 2


def take_journal_health(site: Site, event: JournalHealth) -> None:
    site.state.connection.journal_problem = event.problem
    site.note("journal", f"the journal {event.problem or 'works again'}")
