"""Which values may answer a command, by when they were captured.

The commands are read from the core's memory, because they outlast a connection and a restart.
"""

from typing import NamedTuple

from gridmend.control.site import Site
from gridmend.runtime.protocols.sparkplug.commands import Goal, goal_of, is_reached
from gridmend.runtime.protocols.sparkplug.endpoint import Sample
from gridmend.runtime.protocols.sparkplug.fields import Fields
from gridmend.runtime.protocols.sparkplug.mapping import Binding
from gridmend_contracts.elements import split_element

_ROUNDING_S = 0.002  # Sparkplug's times are in whole milliseconds.
FLAGS = ("tagged", "remote")


class Question(NamedTuple):
    """A command whose outcome the core does not know."""

    goal: Goal
    sent_at: float
    command_id: str | None = None
    expires_unix_s: float | None = None  # Only for a switch, or for a source's start or stop.
    was_locked_out: bool = False
    silence_counts: bool = True  # A device that says nothing is taken not to have moved.


def question_for(site: Site, binding: Binding) -> Question | None:
    memory, (kind, name) = site.memory, split_element(binding.element)
    if kind == "load":
        if (limit := memory.limiting) and limit.load == name:
            return Question(("p_kw", limit.p_kw), limit.sent_at)
        return None
    device = name if kind == "switch" else binding.element
    taken = memory.taken.get(name) if kind == "source" else None
    order = memory.order if memory.order and memory.order.switch == device else None
    if (given_up := memory.unanswered.get(device)) and (
        given_up.unsure or device in memory.latches
    ):
        order = given_up
    if order is None:
        if taken and taken.sent_at is not None:
            return Question(goal_of(taken.last), taken.sent_at)
        return None
    # A restart moves `sent_at` up to the start of the new run.
    sent_at = order.expires_unix_s - site.state.offset_s - site.policy.ack_timeout
    return Question(
        goal_of(taken.last) if taken else ("position", "closed" if order.close else "open"),
        min(order.sent_at, sent_at),
        order.command_id,
        order.expires_unix_s,
        device in memory.locked_out,
        site.policy.unconfirmed == "unmoved",
    )


def is_too_old(
    question: Question, state: Fields, sample: Sample, told: Fields | None, in_flight: bool
) -> bool:
    """Whether the core would take a state for the command's outcome, and it may be from before."""
    obeyed = is_reached(question.goal, state)
    is_before = sample.at < question.sent_at - _ROUNDING_S
    if question.expires_unix_s is None:
        # A set-point that was already in force is right whether the command arrived or not.
        same = told is not None and all(told.get(k) == state[k] for k in state if k not in FLAGS)
        return is_before and obeyed and not same
    shut_out = bool(state.get("lockout") or state.get("trip"))
    if state.get("command_id") == question.command_id:
        # The new position may follow the id. If none does, the close may have tripped back.
        tripped_back = shut_out and question.silence_counts and not in_flight
        return is_before and not obeyed and not tripped_back
    if obeyed or question.silence_counts:
        return is_before and obeyed
    # To the core, a lockout that is reported again after a close is a second trip.
    is_repeated = shut_out and question.was_locked_out
    return is_before or (is_repeated and sample.node_s <= question.expires_unix_s)
