"""What goes into the state machine, and what comes out. The journal stores both as JSON."""

from dataclasses import dataclass, field
from typing import Literal

from gridmend.dispatch.live.answer import DispatchJob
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


@dataclass(frozen=True)
class Tick:
    """The time that the machine asked for has come."""


@dataclass(frozen=True)
class Link:
    """`up` once subscribed, and `synced` once the retained messages are in."""

    state: Literal["down", "up", "synced"]


@dataclass(frozen=True)
class ClockSet:
    """The wall clock is now this far ahead of the steady clock that events are stamped with."""

    offset_s: float
    system_offset_s: float | None = None  # The machine's own, where the field disagrees with it.


@dataclass(frozen=True)
class Concern:
    """Something is wrong on the wire. With no text, it is mended."""

    subject: str  # A sender as in `State.heard`, or any other name for the concern.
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
class Spread:
    """By element: its recent extremes, as multiples of its estimate. None with no fresh reading."""

    changes: dict[str, tuple[float, float] | None]


@dataclass(frozen=True)
class Stock:
    """What a generator is measured to have in hand."""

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
    source: str
    available: bool


@dataclass(frozen=True)
class Demand:
    """Changed estimates by element: kW and kvar to plan with, then the average kW and kvar."""

    changes: dict[str, tuple[float, float, float, float]]


@dataclass(frozen=True)
class Requested:
    request: Request
    retained: bool = False


@dataclass(frozen=True)
class Solved:
    token: int
    plan: Plan | None
    error: str = ""
    cut_short: bool = False  # The solver was stopped, so a later try may do better.


@dataclass(frozen=True)
class Proved:
    """What the proof found after the solve was answered."""

    token: int
    bound: float
    better: tuple[str, ...] | None = None  # The open switches of a plan that serves more.


@dataclass(frozen=True)
class Dispatched:
    token: int
    set_points: dict[str, tuple[float, float]]  # In kW and kvar, by source.
    failures: dict[str, str]  # By the island's reference.
    outran_ramps: tuple[str, ...] = ()  # References of islands that must move faster than ramps.


Event = (
    Tick
    | Link
    | ClockSet
    | Concern
    | Undelivered
    | AccessGranted
    | JournalHealth
    | SwitchReported
    | SourceReported
    | LoadReported
    | ControlReported
    | Spread
    | Stock
    | FaultReported
    | ControllerReported
    | SupplyReported
    | Demand
    | Requested
    | Solved
    | Proved
    | Dispatched
)


@dataclass(frozen=True)
class Command:
    """To be published only once it is durable."""

    device: str  # The id of the switch, the source or the load.
    body: SwitchCommand | SourceCommand | LoadCommand


@dataclass(frozen=True)
class Solve:
    """Replaces any solve that is still running."""

    token: int
    problem: Problem


@dataclass(frozen=True)
class AskDispatch:
    token: int
    job: DispatchJob


@dataclass(frozen=True)
class Note:
    """One line of an event's story, for the log, the metrics and the report."""

    kind: str
    text: str
    event_id: str | None = None
    figures: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Dropped:
    """The event changed nothing, for this reason."""

    reason: str


Effect = Command | Solve | AskDispatch | Note | Dropped | PlanStatus | ServiceStatus | Reply
