"""The bodies of MQTT messages."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, AwareDatetime, Field, Strict, WithJsonSchema, model_validator

from gridmend_contracts.elements import Element, Id, canonical
from gridmend_contracts.plan import (
    Action,
    Dark,
    Island,
    Leaning,
    Message,
    Objective,
    SourceAction,
    Violation,
    WorstCase,
)

MAX_PAYLOAD_BYTES = 16 * 1024
"""The service refuses a longer message from a controller or an operator, unread."""

Timestamp = Annotated[AwareDatetime, Strict()]
_TIME_FORMS = [{"type": "string", "format": "date-time"}, {"type": "number"}]
SentTime = Annotated[
    AwareDatetime,
    WithJsonSchema({"anyOf": _TIME_FORMS}, mode="validation"),
    Field(description="RFC 3339 with an offset, or Unix seconds or milliseconds"),
]
Mode = Literal["off", "advise", "auto"]
Position = Literal["open", "closed", "unknown"]
Role = Literal["off", "forming", "following"]

_Number = Annotated[float, Strict(), Field(ge=-1e9, le=1e9)]
Reading = _Number | Annotated[tuple[_Number, ...], Field(min_length=1, max_length=3)]


class Report(Message):
    """What every report from the field has. `boot` and `seq` order reports, whatever `ts` says."""

    ts: SentTime
    boot: Id | None = Field(None, description="Any text that changes when the device restarts")
    seq: int | None = Field(None, ge=0, lt=2**64, description="Rises with each report of a boot")


class SwitchState(Report):
    """A switch's position and flags, sent on every change and after every connect."""

    position: Position
    lockout: bool = Field(False, description="Protection tripped it and has stopped reclosing")
    fault_seen: bool = Field(False, description="Fault current passed through it")
    tagged: bool = Field(False, description="Do not operate")
    hot_line: bool = Field(False, description="Do not operate, and keep dead zones beside it dead")
    remote: bool = Field(True, description="False while it is under local control")
    command_id: Id | None = Field(None, description="The last command that it carried out")


class _SetPoints(Message):
    """Without any, a source that follows gives what it chooses, as it does in normal operation."""

    role: Role = Field(description="Only a source that is `forming` energises a dead network")
    p_kw: _Number | None = Field(None, description="At nominal frequency, over all its phases")
    q_kvar: _Number | None = None
    droop_kw: Annotated[_Number, Field(gt=0)] | None = Field(
        None,
        description="Its weight in sharing what an island draws beyond the set-points, for active"
        " and reactive power alike: what it adds over the site's whole droop band",
    )


class SourceState(_SetPoints, Report):
    """A generator's role and the set-points in force, sent on every change and every connect."""

    trip: Literal["fault", "overload", "failure"] | None = Field(
        None, description="Why protection switched it off. With `failure` it cannot be started"
    )
    tagged: bool = Field(False, description="Do not operate")
    remote: bool = Field(True, description="False while it is under local control")
    command_id: Id | None = Field(None, description="The last command that it carried out")


class LoadState(Report):
    """The set-point in force at a load that can be curtailed, sent on every change and connect."""

    p_kw: Annotated[_Number, Field(ge=0)] | None = Field(None, description="Null if it has none")
    remote: bool = Field(True, description="False while it takes no commands")


class RegulatorState(Report):
    """A regulator's tap, sent on every change and after every connect."""

    tap: int = Field(ge=-1000, le=1000, description="Its position, as the network file counts")
    auto: bool = Field(True, description="False while it does not move by itself")


class CapacitorState(Report):
    """Whether a switched capacitor is on, sent on every change and after every connect."""

    closed: bool
    auto: bool = Field(True, description="False while it does not switch by itself")


class FaultReport(Report):
    """A located fault, or with `active` false its repair."""

    element: Element
    active: bool


class Measurement(Report):
    """Readings at one element: each a number, or a list with one number a phase."""

    p_kw: Reading | None = None
    q_kvar: Reading | None = None
    v_pu: Reading | None = None
    i_a: Reading | None = None
    soc: _Number | None = Field(None, description="Usable charge or fuel, from 0 to 1")
    available_kw: _Number | None = Field(None, description="The most that a source could give now")


class ControllerStatus(Message):
    """Whether a controller is connected. Its will says that it is not."""

    online: bool


class _Command(Message):
    command_id: Id
    plan_id: Id
    epoch: int = Field(description="Rises at each start of the service")
    expires_at: Timestamp


class SwitchCommand(_Command):
    """One operation. Drop it if it has expired, was seen before, or is from an older epoch."""

    action: Action


class SourceCommand(_SetPoints, _Command):
    """A role and set-points for a source, under the same rules as a switch command."""

    v_pu: float | None = Field(None, description="The voltage to hold, when forming")
    keep_role: bool = Field(False, description="Only set-points: drop it unless you have this role")


class LoadCommand(_Command):
    """The most that a load may draw, under the same rules as a switch command."""

    p_kw: Annotated[_Number, Field(ge=0)] | None = Field(description="Null lifts the limit")


class StepProgress(Message):
    """A step at a switch, a source or a load."""

    switch: Id | None = None
    source: Id | None = None
    load: Id | None = None
    action: Action | SourceAction | Literal["limit"]
    p_kw: float | None = Field(None, description="A load's new set-point. Null lifts it")
    purpose: Literal["isolate", "restore", "return", "improve"]
    state: Literal["waiting", "sent", "done", "failed"] = "waiting"

    @property
    def device(self) -> str:
        """A switch's id, or else `source:ID` or `load:ID`."""
        return self.switch or (f"source:{self.source}" if self.source else f"load:{self.load}")


PlanState = Literal["planning", "proposed", "running", "done", "blocked", "aborted", "overtaken"]


class PlanStatus(Message):
    """The current plan, its reasons and its progress. Figures are null until it is solved."""

    ts: Timestamp
    plan_id: Id
    event_id: Id | None = Field(description="Null for a proposal in normal operation")
    state: PlanState
    faults: tuple[str, ...]
    reasons: tuple[str, ...]
    steps: tuple[StepProgress, ...]
    operations: int
    open: tuple[str, ...] | None = None
    served_kw: float | None = None
    loss_kw: float | None = None
    goal: Objective | None = None
    objective: float | None = None
    bound: float | None = None
    gap: float | None = None
    proven: bool | None = None
    solve_ms: float | None = None
    islands: tuple[Island, ...] = ()
    curtailed: dict[str, float] = Field({}, description="The set-point in kW, by curtailed load")
    worst_case: WorstCase | None = None
    dark: tuple[Dark, ...] = ()
    leans_on: tuple[Leaning, ...] = ()


class ServiceStatus(Message):
    """Whether the service is running, and what it may do. Its will says `offline`."""

    state: Literal["starting", "ready", "offline"]
    mode: Mode
    epoch: int = 0
    instance: str = Field("", description="Differs for each run of the service")
    latched: dict[str, str] = Field({}, description="Elements held until a reset, and why")
    unavailable: dict[str, str] = Field(
        {}, description="Up to 20 other switches and references that cannot be commanded, and why"
    )
    unavailable_count: int = Field(0, description="How many there are in all")
    violations: tuple[Violation, ...] = Field((), description="The worst, in the live state")
    problems: tuple[str, ...] = Field(
        (), description="What stops the service from commanding, or is left to mend by hand"
    )


def _target(text: str) -> str:
    return text.lower() if text.lower() in ("all", "event") else canonical(text)


_Target = Annotated[str, Field(max_length=210), AfterValidator(_target)]


class Request(Message):
    """An operator's request. One that is retained, repeated or over a minute old is refused."""

    ts: SentTime
    request_id: Id
    action: Literal["approve", "abort", "mode", "reset"]
    plan_id: Id | None = Field(None, description="For approve and abort")
    mode: Mode | None = Field(None, description="For mode")
    element: _Target | None = Field(None, description="For reset: KIND:ID, `all` or `event`")
    operator: Id | None = Field(None, description="Who asks, for the journal")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        needed = {"mode": "mode", "reset": "element"}.get(self.action, "plan_id")
        if getattr(self, needed) is None:
            raise ValueError(f"{self.action} needs {needed}")
        return self


class Reply(Message):
    """The service's answer to a request."""

    request_id: Id
    accepted: bool
    reason: str


class Claim(Message):
    """How instances of the service find each other, so that only one commands a site."""

    instance: Id
    epoch: int
    holding: bool = Field(description="It already commands the site")
    answer: bool = Field(False, description="It answers another's claim")
    number: int = Field(0, description="Tells an instance which of its own claims has come back")
