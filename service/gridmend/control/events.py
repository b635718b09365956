"""The events that go into the state machine, and the effects that come out of it."""

from dataclasses import dataclass, field
from typing import Literal

from gridmend.dispatch.live.answer import DispatchJob
from gridmend.dispatch.live.schedule_job import ScheduleJob
from gridmend.planning.problem import Problem
from gridmend_contracts import (
    CapacitorState,
    FaultReport,
    LoadCommand,
    LoadState,
    Plan,
    PlanStatus,
    RegulatorState,
    Reply,
    Request,
    ServiceStatus,
    SourceCommand,
    SourceState,
    SwitchCommand,
    SwitchState,
)
from gridmend_contracts.schedule import Schedule


@dataclass(frozen=True)
class Tick:
    """The time that the machine asked for has come."""


@dataclass(frozen=True)
class BrokerConnection:
    """The connection is `up` once subscribed, and `synced` once the retained messages are in."""

    state: Literal["down", "up", "synced"]


@dataclass(frozen=True)
class ClockSet:
    """The wall clock is now this far ahead of the steady clock that events are stamped with."""

    offset_s: float
    system_offset_s: float | None = None  # This computer's own offset, if the field disagrees.


@dataclass(frozen=True)
class WireProblem:
    """Something is wrong with a sender or with the broker. A `text` of None means it is mended."""

    subject: str  # A sender as `Senders` names it, or any other name for the problem.
    text: str | None
    distrust: bool = False  # The sender's reports are not to be relied on.


@dataclass(frozen=True)
class Undelivered:
    """The broker has not passed on the last command to this element."""

    element: str


@dataclass(frozen=True)
class AccessGranted:
    """The broker now passes on commands."""


@dataclass(frozen=True)
class JournalHealth:
    """A write to the journal has failed. A `problem` of None means that it works again."""

    problem: str | None


@dataclass(frozen=True)
class SwitchReported:
    switch: str
    report: SwitchState
    retained: bool = False
    held_s: float = 0.0  # How long a gateway kept the position before it sent it.


@dataclass(frozen=True)
class SourceReported:
    source: str
    report: SourceState
    retained: bool = False
    held_s: float = 0.0


@dataclass(frozen=True)
class LoadReported:
    load: str
    report: LoadState


@dataclass(frozen=True)
class ControlReported:
    control: str  # `regulator:ID` or `capacitor:ID`.
    report: RegulatorState | CapacitorState


@dataclass(frozen=True)
class ExtremesMeasured:
    """The lowest and highest recent power of some elements, as multiples of their estimates.

    An element with no fresh reading has None.
    """

    changes: dict[str, tuple[float, float] | None]


@dataclass(frozen=True)
class CapacityMeasured:
    """The power that a source has available, or its state of charge, has changed."""

    source: str
    available_kw: float | None
    soc: float | None


@dataclass(frozen=True)
class FaultReported:
    name: str
    report: FaultReport
    retained: bool = False
    held_s: float = 0.0


@dataclass(frozen=True)
class ControllerReported:
    controller: str
    online: bool


@dataclass(frozen=True)
class SupplyReported:
    """The voltage at a grid source has gone, or has come back."""

    source: str
    available: bool


@dataclass(frozen=True)
class LoadsEstimated:
    """Estimates have changed. Each has the kW and kvar to plan with, then the average of each."""

    changes: dict[str, tuple[float, float, float, float]]


@dataclass(frozen=True)
class BackfeedMeasured:
    """A meter reads live where the model is dead, or has stopped doing so."""

    element: str
    live: bool


@dataclass(frozen=True)
class PickupMeasured:
    """A meter reads dead below a switch that we have closed, or one reads live there after all."""

    switch: str
    element: str
    live: bool


@dataclass(frozen=True)
class LimitsMeasured:
    """How far the readings since the last move of a switch are past the normal limits."""

    excess: dict[int, float]  # By limit, as `checks.probes` numbers them.
    moved_at: float
    disowned: tuple[int, ...] = ()  # The limits whose meters the other meters contradict.


@dataclass(frozen=True)
class Requested:
    """An operator asks to approve, abort, set a mode, reset, or confirm a manual switch."""

    request: Request
    retained: bool = False


@dataclass(frozen=True)
class Solved:
    """The solver's answer to the `Solve` that had this token."""

    token: int
    plan: Plan | None
    error: str = ""
    cut_short: bool = False  # The solver was stopped, so a later try may do better.


@dataclass(frozen=True)
class Proved:
    """The proof of optimality has gone on after a solve's answer, and has found a tighter bound."""

    token: int
    bound: float
    better: tuple[str, ...] | None = None  # The open switches of a plan that serves more.


@dataclass(frozen=True)
class Dispatched:
    """The set-points that answer the `AskDispatch` with this token."""

    token: int
    set_points: dict[str, tuple[float, float]]  # In kW and kvar, by source.
    failures: dict[str, str]  # By the island's reference.
    outran_ramps: tuple[str, ...] = ()  # References of islands that must move faster than ramps.


@dataclass(frozen=True)
class ForecastReceived:
    """There is a new forecast, which starts at this Unix time. With None, it has been deleted."""

    start_s: float | None
    repairs_s: dict[str, float]  # When each element is expected back.


@dataclass(frozen=True)
class Scheduled:
    """The answer to the `AskSchedule` with this token."""

    token: int
    schedule: Schedule | None
    error: str = ""


Event = (
    Tick
    | BrokerConnection
    | ClockSet
    | WireProblem
    | Undelivered
    | AccessGranted
    | JournalHealth
    | SwitchReported
    | SourceReported
    | LoadReported
    | ControlReported
    | ExtremesMeasured
    | CapacityMeasured
    | FaultReported
    | ControllerReported
    | SupplyReported
    | LoadsEstimated
    | BackfeedMeasured
    | PickupMeasured
    | LimitsMeasured
    | Requested
    | Solved
    | Proved
    | Dispatched
    | ForecastReceived
    | Scheduled
)


@dataclass(frozen=True)
class Command:
    """A command to a device. It must be on the disk before it is published."""

    device: str  # The id of the switch, the source or the load.
    body: SwitchCommand | SourceCommand | LoadCommand


@dataclass(frozen=True)
class Solve:
    """Asks the solver for a plan. The request replaces any solve that is still running."""

    token: int
    problem: Problem


@dataclass(frozen=True)
class AskDispatch:
    """Asks the dispatch process for the best set-points of the running islands."""

    token: int
    job: DispatchJob


@dataclass(frozen=True)
class AskSchedule:
    """Asks the dispatch process for a schedule of the running islands."""

    token: int
    job: ScheduleJob


@dataclass(frozen=True)
class Note:
    """One line of an incident's story, for the log, the metrics and the report."""

    kind: str
    text: str
    event_id: str | None = None
    figures: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Dropped:
    """The event was ignored, for this reason."""

    reason: str


Effect = (
    Command
    | Solve
    | AskDispatch
    | AskSchedule
    | Note
    | Dropped
    | PlanStatus
    | ServiceStatus
    | Schedule
    | Reply
)
