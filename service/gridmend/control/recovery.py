"""Prepares the state that the last run kept, so that a new run can go on from it.

This happens before the state machine starts, so this module may write any part of the state.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from gridmend.control.model.feeders import is_feeder, rank
from gridmend.control.policy import Policy
from gridmend.control.state import State
from gridmend.network.model import Grid
from gridmend_contracts import InputError
from gridmend_contracts.messages import Mode

_REMEDY = "end it with the earlier network file, or use a new state folder"


def resume(
    grid: Grid,
    policy: Policy,
    state: State,
    epoch: int,
    instance: str,
    now: float,
    mode: Mode | None = None,
) -> None:
    """Makes a kept state that of a new run. A `mode` outranks the kept and configured ones."""
    fit_to_network(grid, state)
    run, authority = state.run, state.authority
    run.epoch, run.instance, run.serial = epoch, instance, 0
    run.resumed = state.switches.any_reported
    kept_mode, authority.mode = authority.mode, mode or authority.mode_under(policy.mode)
    _resume_feeder_modes(policy, state, is_lowered=rank(authority.mode) < rank(kept_mode))
    authority.configured_mode = policy.mode
    # The clock may have been set in between, so no kept time can be trusted.
    _restart_waits(policy, state, now)
    _bring_back_from_the_future(policy, state, now)


def _resume_feeder_modes(policy: Policy, state: State, is_lowered: bool) -> None:
    """Lets an operator's mode for a feeder stand until that feeder's setting changes.

    If this start has lowered the site's mode, no feeder stays above it on an operator's word alone.
    """
    feeders, configured = state.feeders, dict(policy.feeder_modes)
    most = rank(state.authority.mode if is_lowered else "auto")
    for feeder in sorted({*feeders.modes, *feeders.configured, *configured}):
        is_too_high = rank(feeders.modes.get(feeder, "off")) > most
        if is_too_high or configured.get(feeder) != feeders.configured.get(feeder):
            feeders.modes.pop(feeder, None)
            if feeder in configured:
                feeders.modes[feeder] = configured[feeder]
    feeders.configured = configured


def _restart_waits(policy: Policy, state: State, now: float) -> None:
    """Starts each protective wait afresh, so that a clock that was set forward cuts none short."""
    pending, holds = state.commands.pending, state.holds.by_key
    pending.update({key: replace(c, sent_at=now, disturbed=True) for key, c in pending.items()})
    for times in state.protection.reclosing, state.supply.low_at, state.supply.back_at:
        times.update(dict.fromkeys(times, now))
    for key, hold in holds.items():
        if hold.until is not None:
            holds[key] = replace(hold, until=now + policy.return_delay)
    if incident := state.incident:
        ends_at = now + policy.cold_load_time
        cold_until = {name: until and ends_at for name, until in incident.cold_until.items()}
        state.incidents.current = replace(incident, cold_until=cold_until)


def _bring_back_from_the_future(policy: Policy, state: State, now: float) -> None:
    """Moves each past time that now lies ahead to the present, for a clock that was set back."""
    commands, protection, taken_over = state.commands, state.protection, state.taken_over
    commands.hold_until = min(commands.hold_until, now + policy.close_hold)
    commands.closings = tuple(replace(each, at=min(each.at, now)) for each in commands.closings)
    protection.trips = {name: replace(t, at=min(t.at, now)) for name, t in protection.trips.items()}
    protection.reclosed = {name: at for name, at in protection.reclosed.items() if at[1] <= now}
    for times in state.switches.lit_at, state.requests.seen_at:
        times.update({name: now for name, at in times.items() if at > now})
    state.authority.window_from = min(state.authority.window_from, now)
    taken_over.islanded_at = taken_over.islanded_at and min(taken_over.islanded_at, now)


def fit_to_network(grid: Grid, state: State) -> None:
    """Forgets the elements that a changed network file no longer has.

    Raises `InputError` if that would drop a safeguard.
    """

    def exists(element: str) -> bool:
        return element in grid.node_of or element in grid.edge_of

    for element in _safeguarded(grid, state):
        if not exists(element):
            raise InputError(
                f"an open event or a latch refers to {element}, which the network no longer has; "
                + _REMEDY
            )
    # An open incident would not know how a new switch normally stands, nor what it keeps dead.
    digest = _digest(sorted(grid.switch_at.values()))
    if state.incident and state.run.switches_digest != digest:
        raise InputError(f"the network's switches have changed during an open event; {_REMEDY}")
    state.run.switches_digest = digest
    digest = _digest([*grid.node_names, *grid.edge_names, *grid.controls.names, str(grid.balanced)])
    if state.run.limits_digest != digest:
        state.run.limits_digest, state.as_found.excess = digest, None
        state.model_errors.as_found = ()

    commands, faults, taken, switches = (
        state.commands,
        state.faults,
        state.taken_over,
        state.switches,
    )
    commands.pending = {
        key: command
        for key, command in commands.pending.items()
        if command.device in grid.demand_of or exists(f"switch:{command.device}")
    }
    faults.by_name = {name: f for name, f in faults.by_name.items() if exists(f.element)}
    taken.sources = {s: t for s, t in taken.sources.items() if f"source:{s}" in grid.demand_of}
    by_switch: list[dict[str, Any]] = [switches.remembered, switches.dropped, switches.closed]
    by_switch += [switches.lit_at, switches.locked_out, state.protection.reclosed]
    by_switch += [state.relays.groups, state.relays.open_shares, state.relays.shed]
    by_switch.append(state.shedding.breakers)
    for table in by_switch:
        for switch in [switch for switch in table if not exists(f"switch:{switch}")]:
            del table[switch]
    state.period.resting = tuple(name for name in state.period.resting if exists(f"switch:{name}"))
    state.measured.overruled = dict.fromkeys(filter(exists, state.measured.overruled))
    for feeder, mode in list(state.feeders.modes.items()):
        if not is_feeder(grid, feeder):
            if mode != "auto" and feeder not in state.feeders.configured:
                raise InputError(
                    f"feeder {feeder} is in {mode} mode, and is no longer in the network; {_REMEDY}"
                )
            del state.feeders.modes[feeder]


def _digest(names: list[str]) -> str:
    return hashlib.sha256("\n".join(names).encode()).hexdigest()[:16]


def _safeguarded(grid: Grid, state: State) -> Iterator[str]:
    """Yields the elements that an incident, a latch, a hold or a command refers to."""
    commands, latches, supply, trips = (
        state.commands,
        state.latches,
        state.supply,
        state.protection.trips,
    )
    switching = [
        *commands.unanswered.values(),
        *filter(None, [commands.operation]),
    ]
    yield from (*state.faults.active_elements, *state.measured.backfed)
    yield from (name for hold in state.holds.by_key.values() for name in hold.elements)
    yield from (f"source:{name}" for name in (*supply.low_at, *supply.lost, *supply.back_at))
    yield from (name for command in switching for name in command.picks_up)
    yield from (name for closing in commands.closings for name in closing.picks_up)
    switches = [n for n in latches.reasons if n not in grid.demand_of or latches.is_by_hand(n)]
    switches += [*trips, *state.protection.reclosing, *(command.device for command in switching)]
    switches += [name for trip in trips.values() for name in trip.open_then or ()]
    switches += [closing.switch for closing in commands.closings]
    if incident := state.incident:
        yield from (*incident.dark_before, *incident.cold_until)
        switches += incident.normal_open
    yield from (f"switch:{switch}" for switch in switches)
