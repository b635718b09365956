"""The state to start a run from, given what the last run remembered."""

import hashlib

from gridmend.control.policy import Policy
from gridmend.control.state import BY_HAND, Incident, Memory, State
from gridmend.network.model import Grid
from gridmend_contracts import InputError

_REMEDY = "end it with the earlier network file, or use a new state folder"


def resume(
    grid: Grid, policy: Policy, memory: Memory, epoch: int, instance: str, now: float
) -> State:
    """Takes over `memory`."""
    fit_to_network(grid, memory)
    memory.epoch, memory.serial = epoch, 0
    memory.mode, memory.configured_mode = memory.mode_under(policy.mode), policy.mode
    # The clock may have been set since, so every wait that protects something starts afresh.
    if memory.order:
        memory.order.disturbed, memory.order.sent_at = True, now
    if memory.limiting:
        memory.limiting.sent_at = now
    for taken in memory.taken.values():
        taken.sent_at = None if taken.sent_at is None else now
    memory.hold_until = min(memory.hold_until, now + policy.close_hold)
    for times in (memory.reclosing, memory.supply_low_at, memory.supply_back_at):
        times.update(dict.fromkeys(times, now))
    for trip in memory.trips.values():
        trip.at = min(trip.at, now)
    for hold in memory.holds.values():
        hold.until = None if hold.until is None else now + policy.return_delay
    for past in (memory.seen_at, memory.requests):
        past.update({name: now for name, at in past.items() if at > now})
    memory.reclosed = {name: times for name, times in memory.reclosed.items() if times[1] <= now}
    if incident := memory.incident:
        _bring_back(incident, now, now + policy.cold_load_time)
    return State(memory, instance, resumed=memory.known)


def _bring_back(incident: Incident, now: float, cold_until: float) -> None:
    """After a clock is set back, no time of the incident may lie further ahead than it could."""
    incident.window_from = min(incident.window_from, now)
    incident.islanded_at = incident.islanded_at and min(incident.islanded_at, now)
    for closing in incident.closings:
        closing.at = min(closing.at, now)
    for name, until in incident.cold_until.items():  # Nor may one set forward cut cold load short.
        incident.cold_until[name] = until and cold_until


def fit_to_network(grid: Grid, memory: Memory) -> None:
    """Forgets what a changed network file no longer has, unless that would drop a safeguard."""

    def exists(element: str) -> bool:
        return element in grid.node_of or element in grid.edge_of

    orders = [*memory.unanswered.values(), *([memory.order] if memory.order else [])]
    latches = memory.latches.items()
    latched = [
        name for name, why in latches if name not in grid.demand_of or why in BY_HAND.values()
    ]
    switches = [*latched, *memory.trips, *memory.reclosing, *(o.switch for o in orders)]
    needed = [fault.element for fault in memory.faults.values() if fault.active]
    needed += [name for hold in memory.holds.values() for name in hold.elements]
    sources = (*memory.supply_low_at, *memory.supply_lost, *memory.supply_back_at)
    needed += [f"source:{name}" for name in sources]
    needed += [name for order in orders for name in order.picks_up]
    switches += [name for trip in memory.trips.values() for name in trip.open_then or ()]
    if incident := memory.incident:
        switches += [*incident.normal_open, *(closing.switch for closing in incident.closings)]
        needed += [*incident.dark_before, *incident.cold_until]
        needed += [name for closing in incident.closings for name in closing.picks_up]
    for element in (*needed, *(f"switch:{switch}" for switch in switches)):
        if not exists(element):
            raise InputError(
                f"an open event or a latch refers to {element}, which the network no longer has; "
                + _REMEDY
            )
    # The event would not know how a new switch normally stands, nor what it keeps dark.
    digest = hashlib.sha256("\n".join(sorted(grid.switch_at.values())).encode()).hexdigest()[:16]
    if incident and memory.switches != digest:
        raise InputError(f"the network's switches have changed during an open event; {_REMEDY}")
    memory.switches = digest
    if memory.limiting and not exists(f"load:{memory.limiting.load}"):
        memory.limiting = None
    memory.faults = {name: f for name, f in memory.faults.items() if exists(f.element)}
    memory.taken = {s: t for s, t in memory.taken.items() if f"source:{s}" in grid.demand_of}
    for by_switch in (
        memory.reports,
        memory.dropped,
        memory.positions,
        memory.seen_at,
        memory.reclosed,
        memory.locked_out,
    ):
        for switch in [switch for switch in by_switch if not exists(f"switch:{switch}")]:
            del by_switch[switch]
