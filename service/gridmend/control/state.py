"""All that the state machine knows, as plain data that refers to the network by ids.

Times are seconds on the steady clock, which starts each run at the Unix time.
"""

from dataclasses import dataclass, field
from typing import Literal

from gridmend_contracts import (
    CapacitorState,
    FaultReport,
    LoadState,
    Plan,
    PlanStatus,
    RegulatorState,
    ServiceStatus,
    SourceCommand,
    SourceState,
    SwitchState,
)
from gridmend_contracts.messages import Mode, PlanState, StepProgress
from gridmend_contracts.plan import Dark

BY_HAND = {"open": "it was opened by hand", "closed": "it was closed by hand"}
"""The reasons of the latches that respect a crew's move, by the position it left."""

DISTRUSTED = "its reports cannot be relied on"
BARRED = "the broker does not pass on its commands"


@dataclass
class Heard:
    """The last report that was taken from one sender."""

    unix_s: float  # By the sender's clock.
    boot: str | None
    seq: int | None
    at: float
    happened_at: float  # As well as the two clocks tell.
    past_boots: tuple[str, ...] = ()
    abandoned_unix_s: float | None = None  # Where its clock stood when it was last set back.


@dataclass
class Order:
    """A command that has left."""

    command_id: str
    switch: str
    close: bool
    expires_unix_s: float  # On the wall clock, which is what the controller goes by.
    sent_at: float
    picks_up: tuple[str, ...]  # The nodes that a close energises.
    disturbed: bool = False  # A link broke meanwhile, so silence is not the switch's fault.
    locked_out_again: bool = False
    unsure: bool = False  # It may have moved without our knowing.


@dataclass
class Taken:
    """A source that we have commanded."""

    rest: Literal["off", "following"]  # The role to give it back.
    last: SourceCommand
    sent_at: float | None = None  # While set-points are unanswered.
    trips: int = 0


@dataclass
class Limiting:
    """A load's set-point that has left."""

    load: str
    p_kw: float | None
    sent_at: float


@dataclass
class Closing:
    """A close of ours, kept in case a trip follows it."""

    at: float
    switch: str
    picks_up: tuple[str, ...]


@dataclass
class Trip:
    """A lockout whose cause is not settled yet."""

    at: float
    happened_at: float  # By the report's own time, where that is earlier.
    began_at: float  # Before any reclosing.
    was_closed: bool
    open_then: tuple[str, ...] | None = None  # The topology, before isolation changes it.
    is_dated: bool = True  # A controller that was out of touch may have stamped it on its return.


@dataclass
class Hold:
    """Elements that stay dead though no active fault report names them."""

    kind: Literal["located", "crew", "repaired"]
    elements: tuple[str, ...]
    reason: str
    until: float | None = None


@dataclass
class Incident:
    """An event, as operators call it: from the first sign of a fault until all is normal."""

    id: str
    normal_open: tuple[str, ...]
    dark_before: tuple[str, ...]
    window_from: float
    operations: int = 0
    plans: int = 0
    aborted: bool = False
    repaired: bool = False
    islanded_at: float | None = None
    overloads: int = 0  # Trips of sources.
    curtailed: dict[str, None] = field(default_factory=dict)  # Loads that have had a limit.
    closings: list[Closing] = field(default_factory=list)
    cold_until: dict[str, float | None] = field(default_factory=dict)  # None while still dark.


@dataclass
class Memory:
    """What outlives the process."""

    version: Literal[1] = 1
    epoch: int = 0
    mode: Mode = "advise"
    configured_mode: Mode | None = None
    switches: str = ""  # A digest of the ids of the network's switches.
    known: bool = False  # The field has reported.
    serial: int = 0  # Counts the commands and events of this epoch.
    # The last report of each switch that has ever differed from the file, and of no other.
    reports: dict[str, SwitchState] = field(default_factory=dict)
    # Reports that were dropped as older, and may come from a slow clock. Their tags are obeyed.
    dropped: dict[str, SwitchState] = field(default_factory=dict)
    positions: dict[str, bool] = field(default_factory=dict)  # Last known to be closed, or not.
    faults: dict[str, FaultReport] = field(default_factory=dict)
    offline: dict[str, None] = field(default_factory=dict)  # Controllers.
    latches: dict[str, str] = field(default_factory=dict)  # Why, by switch.
    holds: dict[str, Hold] = field(default_factory=dict)
    reclosing: dict[str, float] = field(default_factory=dict)  # When each breaker opened.
    # When each breaker that reclosed had first opened, and when it last reclosed.
    reclosed: dict[str, tuple[float, float]] = field(default_factory=dict)
    locked_out: dict[str, None] = field(default_factory=dict)
    trips: dict[str, Trip] = field(default_factory=dict)
    seen_at: dict[str, float] = field(default_factory=dict)  # Indicators not yet accounted for.
    indicators_work: bool = False  # Some switch has shown `fault_seen` without tripping.
    # A fault that is still being fed also pulls the voltage down, so a loss must last to count.
    supply_low_at: dict[str, float] = field(default_factory=dict)
    supply_lost: dict[str, None] = field(default_factory=dict)
    supply_back_at: dict[str, float] = field(default_factory=dict)
    order: Order | None = None  # The one command in flight.
    unanswered: dict[str, Order] = field(default_factory=dict)
    taken: dict[str, Taken] = field(default_factory=dict)
    limiting: Limiting | None = None
    hold_until: float = 0.0
    incident: Incident | None = None
    # By `regulator:ID` or `capacitor:ID`: the tap, or 1 for on, as last reported or modelled.
    control_positions: dict[str, int] = field(default_factory=dict)
    calm_open: tuple[str, ...] | None = None  # The open switches, as last seen with no trouble.
    reversed: dict[str, None] = field(default_factory=dict)  # Regulators in reverse mode.
    requests: dict[str, float] = field(default_factory=dict)  # When each recent one came.

    def mode_under(self, configured: Mode) -> Mode:
        """A mode set by an operator stands until the configured one changes."""
        return self.mode if self.configured_mode == configured else configured


Purpose = Literal["restore", "return", "relieve", "pick_up", "improve"]


@dataclass
class Progress:
    """The present plan."""

    id: str
    revision: int
    purpose: Purpose
    state: PlanState
    steps: list[StepProgress]
    reasons: list[str] = field(default_factory=list)
    result: Plan | None = None
    dark: tuple[Dark, ...] = ()
    approved: bool = False
    vetted: bool = False  # The gate has passed it, ahead of its approval.
    token: int = 0  # Of the solve that gave the result.
    leeway: dict[int, float] = field(default_factory=dict)  # Only in journals of release 0.1.0.
    taps_due_at: float | None = None  # While the next step waits for the controls to settle.
    has_room: bool = False  # Only limits keep some load dark, so it may yet be picked up.
    hint: tuple[str, ...] | None = None  # The open switches at the end of the last plan solved.


@dataclass
class Asked:
    """The solve whose answer is awaited."""

    token: int
    purpose: Purpose
    revision: int
    seals: tuple[str, ...]  # Switches that the solve took as open, to be opened before any close.
    leeway: dict[int, float] = field(default_factory=dict)  # Only in journals of release 0.1.0.


@dataclass
class Dispatching:
    token: int = 0
    awaited: bool = False
    is_due: bool = False  # The load or the set-points have changed since it was last asked for.
    layout: tuple[str, ...] | None = None
    asked_at: float = 0.0
    solved_at: float = 0.0  # The last slow solve.
    moved_at: float = 0.0  # The last change of set-points.
    targets: dict[str, tuple[float, float]] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)


@dataclass
class State:
    memory: Memory
    instance: str
    resumed: bool = False  # An earlier run knew the field, so even a first report can be a change.
    offset_s: float = 0.0
    system_offset_s: float | None = None
    due: float | None = None  # When the machine next needs a `Tick`.
    link: Literal["down", "up", "synced"] = "down"
    synced_at: float = 0.0
    disturbed_at: float = 0.0  # When the link or the journal last broke or came back.
    journal_problem: str | None = None
    reports: dict[str, SwitchState] = field(default_factory=dict)  # Those that still hold.
    sources: dict[str, SourceState] = field(default_factory=dict)  # So too.
    loads: dict[str, LoadState] = field(default_factory=dict)
    controls: dict[str, RegulatorState | CapacitorState] = field(default_factory=dict)
    stalled: dict[str, None] = field(default_factory=dict)  # Controls that were waited for in vain.
    settling_since: float | None = None  # Of the controls that do not report.
    spread: dict[str, tuple[float, float] | None] = field(default_factory=dict)
    firm_kw: dict[str, float] = field(default_factory=dict)  # Where it follows from measurements.
    available_kw: dict[str, float] = field(default_factory=dict)  # As last measured.
    unheard: dict[str, None] = field(default_factory=dict)  # Not heard since the link came up.
    # By element, `regulator:ID`, `capacitor:ID` or `fault:ID`. None once an operator has reset it.
    heard: dict[str, Heard | None] = field(default_factory=dict)
    distrusted: dict[str, None] = field(default_factory=dict)  # Senders, named in the same way.
    problems: dict[str, str] = field(default_factory=dict)  # On the wire, by subject.
    with_wills: dict[str, None] = field(default_factory=dict)  # Controllers that gave a status.
    undelivered: dict[str, None] = field(default_factory=dict)  # Devices, by their last command.
    barred: dict[str, None] = field(default_factory=dict)  # Devices that commands do not reach.
    lagging: dict[str, None] = field(default_factory=dict)  # Slow clocks, or slow links.
    demand: dict[str, tuple[float, float, float, float]] = field(default_factory=dict)
    revision: int = 0  # Rises with each change that a plan did not foresee.
    plan: Progress | None = None
    asked: Asked | None = None
    proposal: Progress | None = None
    proposed_at: float = 0.0  # When one was last looked for.
    declined: tuple[str, ...] | None = None  # The open switches of the last one that was.
    dispatch: Dispatching = field(default_factory=Dispatching)
    solves: int = 0
    solved_at: float = 0.0
    worth_retrying: bool = False
    refusals: int = 0  # Plans in a row that the gate has stopped.
    mending: bool = False  # Only in journals of release 0.1.0.
    standing: dict[int, float] | None = None  # The as-found violations, once known.
    overloaded_at: float | None = None
    lost_kw: float = 0.0
    shown_plan: PlanStatus | None = None
    shown_status: ServiceStatus | None = None
