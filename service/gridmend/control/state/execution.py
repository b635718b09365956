"""The parts of the control state that record our commands and what came of them.

A device is named by a switch's id, or as `source:ID` or `load:ID`.
"""

from dataclasses import dataclass, field
from typing import Literal

from gridmend.control.reasons import Cause, Reason
from gridmend.control.state.part import Kept, Names, Part
from gridmend_contracts import SourceCommand

CommandKind = Literal["switching", "set_points", "limit", "setting", "order"]
"""Switching operates a switch, or starts or stops a source. A limit curtails a load. A setting
changes a breaker's setting group. An order has a crew operate a manual switch.
"""


@dataclass(frozen=True)
class PendingCommand:
    """A command that has been sent to a switch, a source or a load, and has had no answer."""

    command_id: str
    device: str
    kind: CommandKind
    sent_at: float
    expires_unix_s: float  # On the wall clock, which is what the controller goes by.
    close: bool = False  # It closes a switch, or starts a source.
    picks_up: tuple[str, ...] = ()  # The nodes that the close energises.
    limit_kw: float | None = None  # The load's new limit. None lifts the limit.
    disturbed: bool = False  # A connection broke meanwhile, so silence is not the device's fault.
    locked_out_again: bool = False  # The breaker has reported a lockout again since the close.
    group: int | None = None  # The breaker's new setting group.
    unsure: bool = False  # The switch may have moved without our knowing.


@dataclass(frozen=True)
class Closing:
    """A close that we made. It is remembered in case a trip follows it."""

    at: float
    switch: str
    picks_up: tuple[str, ...]


@dataclass
class Commands(Part):
    """The commands in flight, and the switching in this incident. Owner: `execution.commands`."""

    pending: Kept[dict[str, PendingCommand]] = field(default_factory=dict)  # By command id.
    # By device: switching commands and orders that were given up, and may still be answered late.
    unanswered: Kept[dict[str, PendingCommand]] = field(default_factory=dict)
    undelivered: Names = field(default_factory=dict)  # The broker refused their last command.
    mishaps: int = 0  # Counts the steps that failed, and those that were answered late.
    operations: Kept[int] = 0  # Counts towards the cap on operations.
    closings: Kept[tuple[Closing, ...]] = ()
    hold_until: Kept[float] = 0.0  # No step is sent before this time, in case a close trips.

    def in_flight(self, kind: CommandKind) -> PendingCommand | None:
        """Returns a pending command of this kind. Only set-points can have more than one."""
        for command in self.pending.values():
            if command.kind == kind:
                return command
        return None

    @property
    def operation(self) -> PendingCommand | None:
        """The switching command or the crew's order that is in flight. There is at most one."""
        return self.in_flight("switching") or self.in_flight("order")

    @property
    def awaits_adjustment(self) -> bool:
        """Whether a load's limit or a breaker's setting group has been commanded, unanswered."""
        return bool(self.in_flight("limit") or self.in_flight("setting"))

    def switching_at(self, device: str) -> PendingCommand | None:
        """Returns the switching or order that this device has not answered, even if given up."""
        command = self.operation
        return command if command and command.device == device else self.unanswered.get(device)

    @property
    def unsure(self) -> list[PendingCommand]:
        """The commands that were given up, and that the switch may still have obeyed."""
        return [command for command in self.unanswered.values() if command.unsure]


@dataclass
class Latches(Part):
    """The devices that get no command until an operator resets them. Owner: `execution.latches`."""

    reasons: Kept[dict[str, Reason]] = field(default_factory=dict)
    barred: Names = field(default_factory=dict)  # The broker does not pass on their commands.

    def is_by_hand(self, device: str) -> bool:
        """Whether the device is latched because someone opened or closed it."""
        found = self.reasons.get(device)
        return found is not None and found.cause in (Cause.OPENED_BY_HAND, Cause.CLOSED_BY_HAND)


@dataclass(frozen=True)
class CommandedSource:
    """A source that we have taken over, and have not yet given back."""

    own_role: Literal["off", "following"]  # The role that it had before, and will get back.
    last: SourceCommand
    trips: int = 0


@dataclass
class TakenOver(Part):
    """The sources and loads that have had set-points from us. Owner: `execution.set_points`."""

    sources: Kept[dict[str, CommandedSource]] = field(default_factory=dict)
    loads: Kept[Names] = field(default_factory=dict)  # Those that were limited in this incident.
    islanded_at: Kept[float | None] = None  # When this incident's first island was started.
