"""Decides whether a reported value can be the answer to a command, by when it was captured.

An edge node may send a value long after it read it from the device. A position that was read before
a command says nothing about that command's outcome.
"""

from typing import NamedTuple

from gridmend.runtime.protocols.sparkplug.commands import Goal, is_reached
from gridmend.runtime.protocols.sparkplug.endpoint import Sample
from gridmend.runtime.protocols.sparkplug.fields import Fields

_ROUNDING_S = 0.002  # Sparkplug's times are in whole milliseconds.
FLAGS = ("tagged", "remote")


class OpenCommand(NamedTuple):
    """A command whose outcome the core does not know yet."""

    goal: Goal
    sent_at: float
    command_id: str | None = None
    expires_unix_s: float | None = None  # Set only for a switch, or a source's start or stop.
    was_locked_out: bool = False
    silence_counts: bool = True  # Whether a device that reports nothing is taken not to have moved.


def is_too_old(
    command: OpenCommand, state: Fields, sample: Sample, reported: Fields | None, in_flight: bool
) -> bool:
    """Returns whether a state may predate a command, yet the core would take it as the outcome.

    `sample` dates the state. `reported` is the last state that the core was given, and `in_flight`
    says whether the translator is still waiting for the device to answer.
    """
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
        # The node has acknowledged the command's id, and the new position may follow later. If none
        # does, the switch may have closed and tripped again.
        tripped_back = shut_out and command.silence_counts and not in_flight
        return is_before and not obeyed and not tripped_back
    if obeyed or command.silence_counts:
        return is_before and obeyed
    # To the core, a lockout that is reported again after a close is a second trip.
    is_repeated = shut_out and command.was_locked_out
    return is_before or (is_repeated and sample.node_s <= command.expires_unix_s)
