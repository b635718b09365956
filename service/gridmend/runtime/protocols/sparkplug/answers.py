"""Which values may answer a command, by when they were captured.

The commands are read from the core's memory, because they outlast a connection and a restart.
"""

from typing import NamedTuple

from gridmend.runtime.protocols.sparkplug.commands import Goal, is_reached
from gridmend.runtime.protocols.sparkplug.endpoint import Sample
from gridmend.runtime.protocols.sparkplug.fields import Fields

_ROUNDING_S = 0.002  # Sparkplug's times are in whole milliseconds.
FLAGS = ("tagged", "remote")


class OpenCommand(NamedTuple):
    """A command whose outcome the core does not know."""

    goal: Goal
    sent_at: float
    command_id: str | None = None
    expires_unix_s: float | None = None  # Only for a switch, or for a source's start or stop.
    was_locked_out: bool = False
    silence_counts: bool = True  # A device that says nothing is taken not to have moved.


def is_too_old(
    command: OpenCommand, state: Fields, sample: Sample, reported: Fields | None, in_flight: bool
) -> bool:
    """Whether the core would take a state for the command's outcome, and it may be from before."""
    obeyed = is_reached(command.goal, state)
    is_before = sample.at < command.sent_at - _ROUNDING_S
    if command.expires_unix_s is None:
        # A set-point that was already in force is right whether the command arrived or not.
        same = reported is not None and all(
            reported.get(k) == state[k] for k in state if k not in FLAGS
        )
        return is_before and obeyed and not same
    shut_out = bool(state.get("lockout") or state.get("trip"))
    if state.get("command_id") == command.command_id:
        # The new position may follow the id. If none does, the close may have tripped back.
        tripped_back = shut_out and command.silence_counts and not in_flight
        return is_before and not obeyed and not tripped_back
    if obeyed or command.silence_counts:
        return is_before and obeyed
    # To the core, a lockout that is reported again after a close is a second trip.
    is_repeated = shut_out and command.was_locked_out
    return is_before or (is_repeated and sample.node_s <= command.expires_unix_s)
