"""The Sparkplug mapping file: which metrics stand for which devices, faults and readings.

In a node's, a device's or a metric's name, `{id}` stands for the id of each element of the entry.
"""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    GetJsonSchemaHandler,
    WithJsonSchema,
    model_validator,
)
from pydantic_core import CoreSchema

from gridmend_contracts.elements import Element, Id
from gridmend_contracts.files import FileModel

READINGS = ("p_kw", "q_kvar", "v_pu", "i_a", "soc", "available_kw")
SET_POINTS = ("p_kw", "q_kvar", "droop_kw")


def topic_level(name: str) -> str:
    """Returns the name unchanged, or raises `ValueError` if a topic level cannot hold it."""
    if set(name) & set("/+#"):
        raise ValueError(f"{name!r} cannot be in a Sparkplug topic: it holds /, + or #")
    return name


def _code(value: object) -> object:
    if not isinstance(value, int | str):
        raise ValueError("expected true, false, a whole number or text")
    return value


Level = Annotated[Id, AfterValidator(topic_level)]
Code = Annotated[bool | int | str, BeforeValidator(_code)]


class Point(FileModel):
    """One Sparkplug metric.

    Wherever a metric is mapped, its name alone is short for a table that has only `metric`.
    """

    metric: Id = Field(description="The metric's name")

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, given: object) -> object:
        if not isinstance(given, str | dict | Point):
            raise ValueError("expected a metric's name, or a table with `metric`")
        return {"metric": given} if isinstance(given, str) else given

    @classmethod
    def __get_pydantic_json_schema__(
        cls, schema: CoreSchema, handler: GetJsonSchemaHandler
    ) -> dict[str, Any]:
        return {"anyOf": [{"type": "string", "minLength": 1}, handler(schema)]}


class Flag(Point):
    """A metric that is a boolean, or a number that is 0 or 1."""

    invert: bool = Field(
        False, description="If true, the metric means the opposite of gridmend's field"
    )


class Scaled(Point):
    """A metric that is a number."""

    scale: float = Field(
        1.0, description="The factor that turns the metric's value into gridmend's unit"
    )

    @model_validator(mode="after")
    def _not_zero(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale cannot be 0")
        return self


_SCALED = {"anyOf": [{"type": "string"}, {"type": "object", "required": ["metric"]}]}
_Phases = Annotated[
    tuple[Scaled, ...],
    Field(max_length=3),
    BeforeValidator(lambda given: given if isinstance(given, list | tuple) else [given]),
    WithJsonSchema({"anyOf": [_SCALED, {"type": "array", "items": _SCALED, "maxItems": 3}]}),
]


class Coded(Point):
    """The base of metrics whose values are codes. Each further field gives one meaning's code."""

    @property
    def meanings(self) -> dict[Any, str]:
        """The name of the meaning, by its code."""
        return {code: name for name, code in self if name != "metric" and code is not None}

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        codes = [code for name, code in self if name != "metric" and code is not None]
        if len(set(codes)) != len(codes):
            raise ValueError("one value has two meanings (true counts as 1, and false as 0)")
        return self


class PositionPoint(Coded):
    """A metric that gives a switch's position. A value that is not listed means unknown.

    Give both `open` and `closed`, or neither. True and false match 1 and 0. A double point is `open
    = 1, closed = 2, moving = 0`.
    """

    open: Code = Field(False, description="The value that means open")
    closed: Code = Field(True, description="The value that means closed")
    moving: Code | None = Field(
        None, description="The value that means that the contacts are travelling"
    )

    @model_validator(mode="after")
    def _both_or_neither(self) -> Self:
        # With only `closed = 2`, the 0 of a switch that is still travelling would mean open.
        if len(self.model_fields_set & {"open", "closed"}) == 1:
            raise ValueError("give both open and closed, or neither")
        return self


class RolePoint(Coded):
    """A metric that gives or sets a source's role."""

    off: Code = Field("off", description="The value that means off")
    forming: Code = Field("forming", description="The value that means grid-forming")
    following: Code = Field("following", description="The value that means grid-following")


class TripPoint(Coded):
    """A metric that says why protection stopped a source."""

    none: Code = Field("none", description="The value that means no trip")
    fault: Code = Field("fault", description="The value that means a trip on a fault")
    overload: Code = Field("overload", description="The value that means a trip on overload")
    failure: Code = Field("failure", description="The value that means that the source has failed")


class CausePoint(Coded):
    """A metric that says why protection opened a switch."""

    none: Code = Field("none", description="The value that means no trip")
    fault: Code = Field("fault", description="The value that means a trip on a fault")
    load_shed: Code = Field("load_shed", description="The value that means load shedding")
    underfrequency: Code = Field(
        "underfrequency", description="The value that means a trip on underfrequency"
    )
    undervoltage: Code = Field(
        "undervoltage", description="The value that means a trip on undervoltage"
    )


class Write(Point):
    """A metric and the value that a command writes to it."""

    value: Code = Field(True, description="The value to write")


class Guards(FileModel):
    """The metrics by which a node can drop a command that is repeated, outdated or late."""

    command_id: Point | None = Field(
        None, description="Receives text that differs for each command"
    )
    epoch: Point | None = Field(
        None, description="Receives a number that rises at each start of the service"
    )
    expires_at: Point | None = Field(
        None, description="Receives the command's expiry, in milliseconds since 1970 in UTC"
    )


class SwitchCommands(Guards):
    """The metrics that a command to a switch writes."""

    open: Write = Field(description="What is written to open the switch")
    close: Write = Field(description="What is written to close the switch")
    set_group: Point | None = Field(
        None, description="Receives the number of the setting group to put in force"
    )

    @model_validator(mode="after")
    def _differ(self) -> Self:
        if self.open == self.close:
            raise ValueError("open and close write the same value to the same metric")
        return self


class SourceCommands(Guards):
    """The metrics that a command to a source writes."""

    role: RolePoint = Field(description="Receives the role")
    p_kw: Scaled = Field(description="Receives the active power set-point")
    q_kvar: Scaled = Field(description="Receives the reactive power set-point")
    droop_kw: Scaled = Field(
        description="Receives the droop. A value of 0 means that there are no set-points"
    )
    v_pu: Scaled | None = Field(None, description="Receives the voltage to hold while forming")


class LoadCommands(Guards):
    """The metrics that a command to a curtailable load writes."""

    limited: Flag = Field(
        description="Receives whether a limit applies. False lifts the limit, and `p_kw` is then"
        " not written"
    )
    p_kw: Scaled = Field(description="Receives the limit")


class Entry(FileModel):
    """The base of the mapping's entries, which says where in Sparkplug the metrics are."""

    group: Level | None = Field(
        None, description="The Sparkplug group. By default, the file's `group`"
    )
    node: Level = Field(description="The edge node")
    device: Level | None = Field(
        None, description="The Sparkplug device. Without one, the metrics are the node's own"
    )


class _Device(Entry):
    ids: tuple[Id, ...] = Field(
        min_length=1, description="The ids in the network, or patterns with `*` and `?`"
    )
    remote: Flag | None = Field(None, description="False while the device is under local control")


class _Switchgear(_Device):
    tagged: Flag | None = Field(None, description="True while the device must not be operated")
    command_id: Point | None = Field(
        None, description="The id of the last command that the device carried out"
    )


class SwitchEntry(_Switchgear):
    """The metrics of one or more switches."""

    position: PositionPoint = Field(description="The position of the contacts")
    lockout: Flag | None = Field(
        None, description="True once protection has tripped the switch and stopped reclosing"
    )
    fault_seen: Flag | None = Field(
        None, description="True once fault current has passed through the switch"
    )
    hot_line: Flag | None = Field(None, description="True while the switch has a hot-line tag")
    trip: CausePoint | None = Field(None, description="Why protection opened the switch")
    phases: tuple[PositionPoint, ...] = Field(
        (), max_length=3, description="The position of each pole. These outrank `position`"
    )
    fault_a: _Phases = Field(
        (), description="The current of the last fault: the highest, or a metric for each phase"
    )
    setting_group: Point | None = Field(
        None, description="The number of the relay's setting group that is in force"
    )
    command: SwitchCommands | None = Field(
        None, description="How to command the switch. Without this it is only watched"
    )

    @property
    def contacts(self) -> tuple[PositionPoint, ...]:
        """The metrics that decide the switch's position."""
        return self.phases or (self.position,)

    @property
    def can_set_group(self) -> bool:
        return bool(self.command and self.command.set_group)

    @model_validator(mode="after")
    def _can_confirm(self) -> Self:
        if self.can_set_group and not self.setting_group:
            raise ValueError("give setting_group: it confirms command.set_group")
        return self


class SourceEntry(_Switchgear):
    """The metrics of one or more DER. Give all three set-points, or none and no `command`."""

    role: RolePoint = Field(description="The role in force")
    p_kw: Scaled | None = Field(
        None, description="The active power set-point in force, and not the measured output"
    )
    q_kvar: Scaled | None = Field(None, description="The reactive power set-point in force")
    droop_kw: Scaled | None = Field(
        None, description="The droop in force. A value of 0 means that there are no set-points"
    )
    trip: TripPoint | None = Field(None, description="Why protection stopped the source")
    command: SourceCommands | None = Field(
        None, description="How to command the source. Without this it is only watched"
    )

    @model_validator(mode="after")
    def _can_confirm(self) -> Self:
        given = [getattr(self, name) is not None for name in SET_POINTS]
        if (self.command or any(given)) and not all(given):
            raise ValueError("give p_kw, q_kvar and droop_kw: they confirm a command")
        return self


class LoadEntry(_Device):
    """The metrics of one or more curtailable loads."""

    limited: Flag = Field(description="True while a limit is in force")
    p_kw: Scaled = Field(description="The limit in force, and not what the load draws")
    command: LoadCommands | None = Field(
        None, description="How to command the load. Without this it is only watched"
    )


DeviceEntry = SwitchEntry | SourceEntry | LoadEntry


class _AtElements(Entry):
    elements: tuple[Element, ...] = Field(
        min_length=1,
        description="The elements as KIND:ID. The ID may be a pattern with `*` and `?`",
    )


class FaultEntry(_AtElements):
    """The metric that reports a fault at each of some elements."""

    active: Flag = Field(description="True from the fault until its repair")


class MeasurementEntry(_AtElements):
    """The metrics of the meter at each of some elements. Give at least one reading.

    Power, voltage and current are each one metric, or a list with a metric for each phase.
    """

    p_kw: _Phases = Field((), description="Active power")
    q_kvar: _Phases = Field((), description="Reactive power")
    v_pu: _Phases = Field((), description="Voltage")
    i_a: _Phases = Field((), description="Current")
    soc: Scaled | None = Field(None, description="A source's usable charge or fuel, from 0 to 1")
    available_kw: Scaled | None = Field(None, description="The most that a source could give now")
    holds: bool = Field(
        False,
        description="If true, a reading stays fresh for as long as its device is alive. Use this"
        " for a meter that reports only changes. A frozen meter then goes unnoticed",
    )

    @model_validator(mode="after")
    def _reads_something(self) -> Self:
        if not any(getattr(self, name) for name in READINGS):
            raise ValueError(f"give at least one of {', '.join(READINGS)}")
        return self


AnyEntry = DeviceEntry | FaultEntry | MeasurementEntry


class SparkplugMapping(FileModel):
    """The Sparkplug B metrics that stand for a site's devices, faults and meters.

    In the name of a group, node, device or metric, `{id}` stands for each element's id. An element
    belongs to the entry that names it, or else to the first whose pattern fits.
    """

    format: Literal["gridmend-sparkplug"] = Field(
        "gridmend-sparkplug", description="Identifies the kind of file"
    )
    version: Literal[1] = Field(1, description="The version of the file format")
    host_id: Level = Field(
        description="The service's id in `spBv1.0/STATE/HOST_ID`. No other host may have it"
    )
    group: Level = Field(description="The Sparkplug group of every entry that gives none")
    reorder_timeout: float = Field(
        0.5,
        ge=0,
        le=60,
        description="How many seconds to wait for a missing message before asking for a rebirth",
    )
    rebirth_interval: float = Field(
        5.0,
        ge=0.1,
        le=60,
        description="The least number of seconds between requests for a node's rebirth",
    )
    switches: tuple[SwitchEntry, ...] = Field((), description="The switches' metrics")
    sources: tuple[SourceEntry, ...] = Field((), description="The metrics of DER")
    loads: tuple[LoadEntry, ...] = Field((), description="The curtailable loads' metrics")
    faults: tuple[FaultEntry, ...] = Field((), description="The metrics that report faults")
    measurements: tuple[MeasurementEntry, ...] = Field((), description="The meters' metrics")
