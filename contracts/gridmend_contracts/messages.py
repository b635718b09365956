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
"""The size limit of a controller's or an operator's message. A longer one is refused unread."""

Timestamp = Annotated[AwareDatetime, Strict()]
_TIME_FORMS = [{"type": "string", "format": "date-time"}, {"type": "number"}]
SentTime = Annotated[
    AwareDatetime,
    WithJsonSchema({"anyOf": _TIME_FORMS}, mode="validation"),
    Field(description="RFC 3339 with an offset, or Unix seconds or milliseconds"),
]
Mode = Literal["off", "advise", "auto"]
Position = Literal["open", "closed", "unknown"]
ShedCause = Literal["load_shed", "underfrequency", "undervoltage"]
Role = Literal["off", "forming", "following"]

_Number = Annotated[float, Strict(), Field(ge=-1e9, le=1e9)]
Reading = _Number | Annotated[tuple[_Number, ...], Field(min_length=1, max_length=3)]


def by_phase(reading: Reading) -> tuple[float, ...]:
    return reading if isinstance(reading, tuple) else (reading,)


class Report(Message):
    """The fields that every report from a field device has.

    Reports are ordered by `boot` and `seq` where those are given, and otherwise by `ts`.
    """

    ts: SentTime = Field(
        description="When the report was made: RFC 3339 with an offset, or Unix seconds or"
        " milliseconds"
    )
    boot: Id | None = Field(None, description="Any text that changes when the device restarts")
    seq: int | None = Field(
        None,
        ge=0,
        lt=2**64,
        description="A number that rises with each report, until the device restarts",
    )


class SwitchState(Report):
    """A switch's position and flags. Send it on every change and after every connect."""

    position: Position = Field(description="The position of the contacts")
    lockout: bool = Field(
        False, description="Protection has tripped the switch, and has stopped reclosing"
    )
    fault_seen: bool = Field(
        False, description="The fault indicator: fault current has passed through the switch"
    )
    tagged: bool = Field(False, description="The switch must not be operated")
    hot_line: bool = Field(
        False,
        description="A crew is near. The switch must not be operated, and dead zones on either side"
        " of it stay dead",
    )
    remote: bool = Field(True, description="False while the switch is under local control")
    command_id: Id | None = Field(
        None, description="The id of the last command that the switch carried out"
    )
    trip: Literal["fault", ShedCause] | None = Field(
        None,
        description="Why protection opened the switch. With any cause but `fault`, the load is shed"
        " on purpose, and stays off until this field and `lockout` are cleared",
    )
    fault_a: Reading | None = Field(
        None, description="The current of the last fault: the highest, or a number for each phase"
    )
    phases: Annotated[tuple[Position, ...], Field(min_length=1, max_length=3)] | None = Field(
        None,
        description="The position of each pole, if they can differ. This outranks `position`",
    )
    setting_group: int | None = Field(
        None, ge=0, le=999, description="The relay's setting group that is in force"
    )
    group_remote: bool = Field(True, description="False if the relay takes no `set_group` command")


class _SetPoints(Message):
    """The role and set-points that a source's state and its command both have.

    A following source with no set-points chooses its own output, as in normal operation.
    """

    role: Role = Field(
        description="A `forming` source holds the voltage, and can energise a dead network. A"
        " `following` source gives power only while something else holds the voltage"
    )
    p_kw: _Number | None = Field(
        None, description="The active power set-point at nominal frequency, for all phases together"
    )
    q_kvar: _Number | None = Field(None, description="The reactive power set-point")
    droop_kw: Annotated[_Number, Field(gt=0)] | None = Field(
        None,
        description="The power that the source adds over the site's whole droop band. An island's"
        " sources share any load beyond their set-points, active or reactive, in proportion to it",
    )


class SourceState(_SetPoints, Report):
    """A DER's role and the set-points in force. Send it on every change and every connect."""

    trip: Literal["fault", "overload", "failure"] | None = Field(
        None,
        description="Why protection stopped the source. After a `failure` the service does not"
        " start it",
    )
    tagged: bool = Field(False, description="The source must not be operated")
    remote: bool = Field(True, description="False while the source is under local control")
    command_id: Id | None = Field(
        None, description="The id of the last command that the source carried out"
    )


class LoadState(Report):
    """The limit in force at a curtailable load. Send it on every change and every connect."""

    p_kw: Annotated[_Number, Field(ge=0)] | None = Field(
        None, description="The most that the load may draw, or null if it has no limit"
    )
    remote: bool = Field(True, description="False while the load takes no commands")


class RegulatorState(Report):
    """A regulator's tap. Send it on every change and after every connect."""

    tap: int = Field(
        ge=-1000, le=1000, description="The tap position, numbered as in the network file"
    )
    auto: bool = Field(True, description="False while the regulator is in manual or blocked")


class CapacitorState(Report):
    """A switched capacitor's position. Send it on every change and after every connect."""

    closed: bool = Field(description="True while the capacitor is on")
    auto: bool = Field(True, description="False while the capacitor is in manual or blocked")


class FaultReport(Report):
    """A report that an element is faulted, or that its fault has been repaired."""

    element: Element = Field(
        description="The faulted element as KIND:ID, with KIND one of bus, branch, switch, load,"
        " source"
    )
    active: bool = Field(description="True while the fault lasts, and false once it is repaired")


class Measurement(Report):
    """The readings at one element.

    Power, voltage and current are each one number, or a list with a number for each phase.
    """

    p_kw: Reading | None = Field(None, description="Active power")
    q_kvar: Reading | None = Field(None, description="Reactive power")
    v_pu: Reading | None = Field(None, description="Voltage")
    i_a: Reading | None = Field(None, description="Current")
    soc: _Number | None = Field(None, description="A source's usable charge or fuel, from 0 to 1")
    available_kw: _Number | None = Field(None, description="The most that a source could give now")


class ControllerStatus(Message):
    """Whether a controller is connected. Its MQTT will is this message with `online` false."""

    online: bool = Field(description="True after connecting, and false in the will")


class _Command(Message):
    """The fields by which a controller recognises a repeated, outdated or late command."""

    command_id: Id = Field(
        description="The command's own id. Drop a command whose id you have seen before"
    )
    plan_id: Id = Field(description="The plan that the command belongs to")
    epoch: int = Field(
        description="A number that rises at each start of the service. Drop a command whose epoch"
        " is below the highest that you have seen"
    )
    expires_at: Timestamp = Field(
        description="The time, in RFC 3339, after which you must drop the command"
    )


class SwitchCommand(_Command):
    """A command to open or close a switch, or to change its setting group.

    Confirm it by reporting the new position or group.
    """

    action: Literal[Action, "set_group"] = Field(
        description="The operation to carry out. Only a switch that has `setting_groups` in the"
        " network, and that reports its `setting_group`, gets `set_group`"
    )
    setting_group: int | None = Field(
        None, description="For `set_group`: the group to put in force"
    )


class SourceCommand(_SetPoints, _Command):
    """A command that gives a DER a role and set-points. Confirm it by reporting them."""

    v_pu: float | None = Field(None, description="The voltage to hold while forming")
    keep_role: bool = Field(
        False,
        description="If true, the command changes only the set-points. Drop it unless the source"
        " already has this role",
    )


class LoadCommand(_Command):
    """A command that limits what a load draws. Confirm it by reporting the limit."""

    p_kw: Annotated[_Number, Field(ge=0)] | None = Field(
        description="The most that the load may draw. Null lifts the limit"
    )


class StepProgress(Message):
    """One step of the current plan, at a switch, a source or a load, and how far it has got."""

    switch: Id | None = Field(None, description="The switch, if the step is at one")
    source: Id | None = Field(None, description="The source, if the step is at one")
    load: Id | None = Field(None, description="The load, if the step is at one")
    action: Action | SourceAction | Literal["limit", "set_group"] = Field(
        description="`open`, `close` or `set_group` for a switch; `start`, `stop` or `follow` for a"
        " source; `limit` for a load"
    )
    setting_group: int | None = Field(None, description="A breaker's new setting group")
    manual: bool = Field(
        False,
        description="True if a crew takes the step. While it is `sent`, the service waits for an"
        " operator to confirm it",
    )
    parallel: bool = Field(
        False, description="True for a close that makes a brief parallel, which the next step ends"
    )
    p_kw: float | None = Field(None, description="A load's new limit. Null lifts the limit")
    purpose: Literal["isolate", "restore", "return", "improve"] = Field(
        description="Whether the step isolates a fault, restores load, returns to normal, or is"
        " part of a proposal to improve the configuration"
    )
    state: Literal["waiting", "sent", "done", "failed"] = Field(
        "waiting", description="How far the step has got"
    )

    @property
    def device(self) -> str:
        """The device's name: a switch's id, or else `source:ID` or `load:ID`."""
        return self.switch or (f"source:{self.source}" if self.source else f"load:{self.load}")


PlanState = Literal["planning", "proposed", "running", "done", "blocked", "aborted", "overtaken"]


class PlanStatus(Message):
    """The current plan, with its reasons and its progress. Figures are null until it is solved."""

    ts: Timestamp = Field(description="When this message was made")
    plan_id: Id = Field(description="The id by which an operator approves or aborts the plan")
    event_id: Id | None = Field(
        description="The id of the incident. It is null for a proposal in normal operation"
    )
    state: PlanState = Field(description="Where the plan stands")
    faults: tuple[str, ...] = Field(description="The elements that are taken to be faulted")
    fault_places: tuple[str, ...] = Field(
        (),
        description="Where the breaker's `fault_a` puts a located fault, from the source end"
        " outwards. A fault with resistance may be nearer",
    )
    reasons: tuple[str, ...] = Field(
        description="Sentences for people on why the plan is as it is, or why it waits. Their"
        " wording may change"
    )
    steps: tuple[StepProgress, ...] = Field(description="The steps, in order")
    operations: int = Field(description="The number of operations in the plan")
    open: tuple[str, ...] | None = Field(None, description="Every switch that is open at the end")
    served_kw: float | None = Field(None, description="The nominal load that has supply at the end")
    loss_kw: float | None = Field(None, description="The loss at the end")
    goal: Objective | None = Field(None, description="What the plan optimises")
    objective: float | None = Field(
        None,
        description="The value reached: weighted load for `restore`, kW for `loss`, or the highest"
        " loading for `balance`",
    )
    bound: float | None = Field(None, description="The objective that no plan can beat")
    gap: float | None = Field(
        None,
        description="The distance from `objective` to `bound`, divided by the larger of the two",
    )
    proven: bool | None = Field(
        None, description="True if the objective meets the bound, so that the plan is optimal"
    )
    solve_ms: float | None = Field(None, description="The time that the solve took")
    islands: tuple[Island, ...] = Field((), description="The islands that run at the end")
    curtailed: dict[str, float] = Field(
        {}, description="The limit in kW of each curtailed load, by its id"
    )
    worst_case: WorstCase | None = Field(
        None, description="The nearest approach to a limit, where demands have ranges"
    )
    dark: tuple[Dark, ...] = Field(
        (), description="The loads left without supply, grouped by cause"
    )
    leans_on: tuple[Leaning, ...] = Field(
        (), description="The normal limits that the plan exceeds, and what allows that"
    )


class ServiceStatus(Message):
    """Whether the service is running, and what keeps it from acting. Its will says `offline`."""

    state: Literal["starting", "ready", "offline"] = Field(
        description="`ready` means that the service has all the retained state, and a planner that"
        " is warmed up"
    )
    mode: Mode = Field(
        description="`off` only watches, `advise` waits for each plan's approval, and `auto`"
        " carries plans out"
    )
    feeder_modes: dict[str, Mode] = Field(
        {}, description="The feeders that have a mode of their own, by the switch at their head"
    )
    epoch: int = Field(0, description="The epoch of this run's commands")
    instance: str = Field("", description="An id that differs for each run of the service")
    latched: dict[str, str] = Field(
        {},
        description="The elements that are out of use until an operator resets them, each with the"
        " reason",
    )
    shed: dict[str, ShedCause] = Field(
        {}, description="The switches that protection has opened to shed load, each with the cause"
    )
    backfed: tuple[str, ...] = Field(
        (), description="The elements whose meters read live, although no known source feeds them"
    )
    unavailable: dict[str, str] = Field(
        {},
        description="Up to 20 other switches and grid-forming sources that cannot be commanded,"
        " each with the reason",
    )
    unavailable_count: int = Field(0, description="How many devices are unavailable in all")
    violations: tuple[Violation, ...] = Field(
        (), description="The worst violations in the live state"
    )
    problems: tuple[str, ...] = Field(
        (),
        description="What stops the service from commanding, or must be mended by hand, in words",
    )


def _target(text: str) -> str:
    return text.lower() if text.lower() in ("all", "event") else canonical(text)


_Target = Annotated[str, Field(max_length=210), AfterValidator(_target)]


class Request(Message):
    """An operator's request. The service refuses one that is retained, repeated or stale."""

    ts: SentTime = Field(
        description="When the request was made, in the same forms as a report's time. It must be"
        " within 60 s of the service's clock"
    )
    request_id: Id = Field(description="A new id for each request, which the reply repeats")
    action: Literal["approve", "abort", "mode", "reset", "confirm"] = Field(
        description="What the operator asks for"
    )
    plan_id: Id | None = Field(None, description="The plan to approve or abort")
    mode: Mode | None = Field(None, description="The new mode, for the action `mode`")
    feeder: Id | None = Field(
        None,
        description="For the action `mode`: the switch at the head of one feeder. With no `mode`,"
        " that feeder follows the site's mode again",
    )
    element: _Target | None = Field(
        None,
        description="What to reset: KIND:ID, `all`, or `event` for the incident. For `confirm`, the"
        " manual switch as switch:ID",
    )
    position: Literal["open", "closed"] | None = Field(
        None, description="For `confirm`: the position in which the crew has left the switch"
    )
    operator: Id | None = Field(None, description="The operator's name, which the journal records")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        needed = {
            "mode": () if self.feeder else ("mode",),
            "reset": ("element",),
            "confirm": ("element", "position"),
        }
        for name in needed.get(self.action, ("plan_id",)):
            if getattr(self, name) is None:
                raise ValueError(f"{self.action} needs {name}")
        return self


class Reply(Message):
    """The service's answer to a request."""

    request_id: Id = Field(description="The id of the request that is answered")
    accepted: bool = Field(description="False if the request was refused")
    reason: str = Field(description="The outcome in words")


class Claim(Message):
    """A message between instances of the service, which ensures that only one commands a site."""

    instance: Id = Field(description="The id of the sending instance")
    epoch: int = Field(description="The sender's epoch")
    holding: bool = Field(description="True if the sender already commands the site")
    answer: bool = Field(False, description="True if this message answers another instance's claim")
    number: int = Field(
        0,
        description="A count that tells the sender which of its claims the broker has echoed",
    )
