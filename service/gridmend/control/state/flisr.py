"""The parts of the control state that record an incident and its plans."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from gridmend.control.reasons import Reason
from gridmend.control.state.part import Kept, Names, Part
from gridmend_contracts import Plan
from gridmend_contracts.messages import Mode, PlanState, StepProgress
from gridmend_contracts.plan import Dark


@dataclass(frozen=True)
class Trip:
    """A lockout whose cause has not been decided yet."""

    at: float  # When the report arrived.
    happened_at: float  # When the breaker locked out, by the report's own time.
    began_at: float  # When the breaker first opened, before any reclosing.
    was_closed: bool
    open_then: tuple[str, ...] | None = None  # The open switches, before isolation changed them.
    is_dated: bool = True  # False if its controller may have stamped it on coming back online.


@dataclass
class Protection(Part):
    """What the breakers' protection has done. Owner: `flisr.trips`."""

    trips: Kept[dict[str, Trip]] = field(default_factory=dict)
    reclosing: Kept[dict[str, float]] = field(default_factory=dict)  # When each breaker opened.
    # For each breaker that has reclosed: when it first opened, and when it last reclosed.
    reclosed: Kept[dict[str, tuple[float, float]]] = field(default_factory=dict)


@dataclass
class Uncommanded(Part):
    """Counts the changes at devices that no command explains. Owner: `flisr.uncommanded`."""

    operations: int = 0


@dataclass
class Shedding(Part):
    """The breakers that opened to shed load, until they close again. Owner: `flisr.shedding`."""

    breakers: Kept[Names] = field(default_factory=dict)


@dataclass(frozen=True)
class FaultCurrent:
    """What a breaker measured as it tripped."""

    breaker: str
    fault_a: tuple[float, ...]  # The highest current, or one for each phase.
    open_then: tuple[str, ...]


HoldKind = Literal["located", "crew", "shed", "repaired"]


@dataclass(frozen=True)
class Hold:
    """An area that is kept dead although no active fault report names it.

    The area may hold a fault that was `located` from indicators, or a `crew` may have switched it
    off, or its load may be `shed`. Or it may have been `repaired` so recently that the return delay
    is still running.
    """

    kind: HoldKind
    elements: tuple[str, ...]
    reason: Reason
    until: float | None = None
    reading: FaultCurrent | None = None  # Kept until `places` has been worked out from it.
    places: tuple[str, ...] = ()  # Where in the area a crew should look first.

    @property
    def needs_reset(self) -> bool:
        return self.kind in ("located", "crew")


@dataclass
class Holds(Part):
    """The areas that are kept dead. Owner: `flisr.holds`."""

    by_key: Kept[dict[str, Hold]] = field(default_factory=dict)

    def elements(self, kind: HoldKind) -> list[str]:
        return [
            name for hold in self.by_key.values() if hold.kind == kind for name in hold.elements
        ]


@dataclass(frozen=True)
class Incident:
    """An outage, from the first sign of a fault until the network is normal again."""

    id: str
    normal_open: tuple[str, ...]  # The switches that were open before it.
    dark_before: tuple[str, ...]  # The nodes that were already dead. Restoration leaves them so.
    repaired: bool = False
    overloads: int = 0  # Counts the times that a source has tripped on overload.
    # When each node's cold load ends. The time is None while the node is still dead.
    cold_until: Mapping[str, float | None] = field(default_factory=dict)


@dataclass
class Incidents(Part):
    """The open incident, if there is one. Owner: `flisr.incident`."""

    current: Kept[Incident | None] = None


@dataclass
class AsFoundViolations(Part):
    """The violations that the network had before the incident. Owner: `flisr.as_found`."""

    # By limit, or None until it has been worked out. It is kept, because after a restart it would
    # be worked out with the cold load, and allow too much.
    excess: Kept[dict[int, float] | None] = None
    calm_open: Kept[tuple[str, ...] | None] = None  # The open switches when all was last well.


@dataclass
class ModelErrors(Part):
    """Where a meter is nearer to a limit than the power flow. Owner: `flisr.measured_limits`."""

    by_limit: dict[int, float] = field(default_factory=dict)
    as_found: Kept[tuple[int, ...]] = ()  # The limits that meters were past before the incident.


@dataclass
class Feeders(Part):
    """The feeders that have a mode of their own, by their head. Owner: `flisr.authority`."""

    modes: Kept[dict[str, Mode]] = field(default_factory=dict)
    configured: Kept[dict[str, Mode]] = field(default_factory=dict)


@dataclass
class Authority(Part):
    """How far the service may act without an operator. Owner: `flisr.authority`."""

    mode: Kept[Mode] = "advise"
    configured_mode: Kept[Mode | None] = None
    window_from: Kept[float] = 0.0  # When the restoration window last opened.
    aborted: Kept[bool] = False  # An operator has aborted a plan in this incident.
    renewals: int = 0  # Counts the times that an operator has set the mode or made a reset.

    def mode_under(self, configured: Mode) -> Mode:
        """Returns the mode to start in. An operator's mode stands until the setting changes."""
        return self.mode if self.configured_mode == configured else configured


Purpose = Literal["restore", "return", "relieve", "pick_up", "improve"]

LaterStage = Literal["advise", "crews"]
"""What a plan uses beyond the first stage's switches: see `model.feeders`."""
UNFINISHED: tuple[PlanState, ...] = ("planning", "proposed", "running")
"""The states in which a plan may still send a step."""


@dataclass(frozen=True)
class ActivePlan:
    """A plan that the service is making, offering or carrying out."""

    id: str
    premises: str | None  # The digest of the state that it was made for. None once outdated.
    purpose: Purpose
    state: PlanState
    steps: tuple[StepProgress, ...]
    reasons: tuple[Reason, ...] = ()
    result: Plan | None = None  # The solver's answer.
    token: int = 0  # Identifies the solve that gave the result.
    hint: tuple[str, ...] | None = None  # The open switches that the next solve starts from.
    dark: tuple[Dark, ...] = ()
    has_room: bool = False  # Only limits keep some load dark, so that load may yet be picked up.
    approved: bool = False
    vetted: bool = False  # It has passed the interlocks while it waits for approval.
    taps_due_at: float | None = None  # How long the next step waits for the taps to settle.
    stage: LaterStage | None = None
    to_try: tuple[tuple[LaterStage, Purpose], ...] = ()  # Once done: what later stages might do.

    @property
    def waiting_steps(self) -> list[StepProgress]:
        return [step for step in self.steps if step.state == "waiting"]


@dataclass(frozen=True)
class AwaitedSolve:
    """The solve whose answer is awaited."""

    token: int
    purpose: Purpose
    premises: str | None
    # The switches round the buffer zones. The solve took them as open, so they open first.
    round_buffers: tuple[str, ...] = ()
    stage: LaterStage | None = None
    resting: tuple[str, ...] = ()  # The same, for the switches of loads that the schedule rests.


@dataclass
class Planning(Part):
    """The present plan, and the solves for it. Owner: `flisr.plans`."""

    plan: ActivePlan | None = None
    plans: Kept[int] = 0  # Counts the plans of this incident, to number them.
    awaited: AwaitedSolve | None = None
    solves: int = 0
    solved_at: float = 0.0
    worth_retrying: bool = False  # Something has changed that may let a new solve do better.
    refusals: int = 0  # Counts the plans in a row that the interlocks have stopped.
    refused_premises: str | None = None  # The digest of the state in which they were stopped.
    overloaded_at: float | None = None  # When the present violation began.


@dataclass(frozen=True)
class Parallel:
    """A brief parallel, from the command that closes it."""

    opening: str  # The switch that the plan opens next.
    loop: tuple[str, ...]  # All the switches on the loop.
    ended_at: float | None = None


@dataclass
class Parallels(Part):
    """This incident's parallels, by the switch that closed each. Owner: `flisr.parallel`."""

    by_closing: Kept[dict[str, Parallel]] = field(default_factory=dict)


@dataclass
class Proposals(Part):
    """A better configuration that is offered in normal operation. Owner: `flisr.proposals`."""

    offered: ActivePlan | None = None
    sought_at: float = 0.0
    declined: tuple[str, ...] | None = None  # The open switches of the last one that was declined.
