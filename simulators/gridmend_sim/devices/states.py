"""The state that switches, generators and controllers keep apart from the electrical plant."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Literal

from gridmend_contracts import LoadCommand, SourceCommand, SourceState, SwitchCommand, SwitchState
from gridmend_contracts.messages import Position, ShedCause
from gridmend_contracts.scenario import Indicator
from gridmend_sim.dispatch import Setting

Command = SwitchCommand | SourceCommand | LoadCommand
Trip = Literal["fault", "overload", "failure"]

_TICK = timedelta(microseconds=1)
_JITTER = timedelta(milliseconds=10)


@dataclass
class CommandFlags:
    """The flags of any device that takes commands: a switch, a generator or a curtailable load."""

    controller: str | None
    """The id of the device's controller.

    With None, the device takes no commands and never reports.
    """
    tagged: bool = False
    remote: bool = True
    stuck: bool = False
    command_id: str | None = None

    def block(self) -> str | None:
        """Returns the reason why the device refuses commands, or None if it accepts them."""
        if self.controller is None:
            return "not controlled"
        if self.tagged:
            return "tagged"
        return None if self.remote else "under local control"


@dataclass
class SwitchFlags(CommandFlags):
    """The flags of one switch. The switch's position is kept in the plant."""

    lockout: bool = False
    fault_seen: bool = False
    hot_line: bool = False
    position_known: bool = True
    indicator: Indicator = "working"
    trip: Literal["fault", ShedCause] | None = None
    fault_a: float | None = None
    ignores_groups: bool = False
    broken_linkage: bool = False
    shows_closed: bool = False
    """Whether the switch reports `closed` while its contacts are open."""

    def block(self) -> str | None:
        return "under a hot-line tag" if self.hot_line and self.controller else super().block()

    def state(
        self, ts: datetime, closed: bool, poles: tuple[Position, ...] | None, group: int | None
    ) -> SwitchState:
        position: Position = "closed" if closed or self.shows_closed else "open"
        return SwitchState(
            ts=ts,
            position=position if self.position_known else "unknown",
            lockout=self.lockout,
            fault_seen=self.fault_seen,
            tagged=self.tagged,
            hot_line=self.hot_line,
            trip=self.trip,
            fault_a=self.fault_a,
            phases=poles if self.position_known else None,
            setting_group=group,
            remote=self.remote,
            command_id=self.command_id,
        )


@dataclass
class GeneratorFlags(CommandFlags):
    """The flags of one generator. The generator's role and set-points are kept in the plant."""

    trip: Trip | None = None

    def state(self, ts: datetime, setting: Setting) -> SourceState:
        return SourceState(
            ts=ts,
            role=setting.role,
            p_kw=setting.p_kw,
            q_kvar=setting.q_kvar,
            droop_kw=setting.droop_kw,
            trip=self.trip,
            tagged=self.tagged,
            remote=self.remote,
            command_id=self.command_id,
        )


@dataclass
class ControllerState:
    """One field controller (RTU), and the devices that it serves.

    The controller sends and receives only while it is both running (`alive`) and connected to the
    broker (`linked`).
    """

    switches: list[str] = field(default_factory=list)
    sources: list[str] = field(default_factory=list)
    loads: list[str] = field(default_factory=list)
    controls: list[str] = field(default_factory=list)
    alive: bool = True
    linked: bool = False
    dies_on_close: bool = False
    offset_s: float = 0.0
    epoch: int | None = None
    seen: set[str] = field(default_factory=set)
    _stamped: datetime | None = None

    @property
    def online(self) -> bool:
        return self.alive and self.linked

    def stamp(self, wall: datetime) -> datetime:
        """Returns the timestamp for a new report, by this controller's own clock.

        Two reports in the same instant get timestamps a microsecond apart, so that the receiver can
        order them.
        """
        ts = wall + timedelta(seconds=self.offset_s)
        if self._stamped and ts <= self._stamped < ts + _JITTER:
            ts = self._stamped + _TICK
        self._stamped = ts
        return ts

    def admit(self, command: Command, wall: datetime) -> str | None:
        """Accepts a command and returns None, or returns the reason for dropping it.

        The MQTT contract has a controller drop a command that is a duplicate, from an older epoch,
        or expired.
        """
        if command.command_id in self.seen:
            return "seen before"
        if self.epoch is not None and command.epoch < self.epoch:
            return "from an older epoch"
        if command.expires_at <= wall + timedelta(seconds=self.offset_s):
            return "expired"
        self.epoch = command.epoch
        self.seen.add(command.command_id)
        return None
