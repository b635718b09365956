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
    """One metric. Its name alone stands for the table with every default."""

    metric: Id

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
    """A boolean, or a number that is 0 or 1."""

    invert: bool = False


class Scaled(Point):
    """A number. The metric times `scale` is in gridmend's unit."""

    scale: float = 1.0

    @model_validator(mode="after")
    def _not_zero(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale cannot be 0")
        return self


class Coded(Point):
    """A metric whose values stand for the names of this table's other fields."""

    @property
    def meanings(self) -> dict[Any, str]:
        return {code: name for name, code in self if name != "metric" and code is not None}

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        codes = [code for name, code in self if name != "metric" and code is not None]
        if len(set(codes)) != len(codes):
            raise ValueError("one value has two meanings (true counts as 1, and false as 0)")
        return self


class PositionPoint(Coded):
    """A double point is `open = 1, closed = 2, moving = 0`. Any other value means unknown."""

    open: Code = False
    closed: Code = True
    moving: Code | None = None

    @model_validator(mode="after")
    def _both_or_neither(self) -> Self:
        # With only `closed = 2`, the 0 of a switch that is still travelling would mean open.
        if len(self.model_fields_set & {"open", "closed"}) == 1:
            raise ValueError("give both open and closed, or neither")
        return self


class RolePoint(Coded):
    off: Code = "off"
    forming: Code = "forming"
    following: Code = "following"


class TripPoint(Coded):
    none: Code = "none"
    fault: Code = "fault"
    overload: Code = "overload"
    failure: Code = "failure"


class Write(Point):
    value: Code = True


class Guards(FileModel):
    """What lets a node drop a command that is repeated, outdated or late."""

    command_id: Point | None = Field(None, description="Text that differs for each command")
    epoch: Point | None = Field(None, description="Rises at each start of the service")
    expires_at: Point | None = Field(None, description="Milliseconds since 1970, in UTC")


class SwitchCommands(Guards):
    open: Write
    close: Write

    @model_validator(mode="after")
    def _differ(self) -> Self:
        if self.open == self.close:
            raise ValueError("open and close write the same value to the same metric")
        return self


class SourceCommands(Guards):
    role: RolePoint
    p_kw: Scaled
    q_kvar: Scaled
    droop_kw: Scaled = Field(description="0 means that there are no set-points")
    v_pu: Scaled | None = None


class LoadCommands(Guards):
    limited: Flag = Field(description="False lifts the limit, and `p_kw` is then not written")
    p_kw: Scaled


class Entry(FileModel):
    group: Level | None = Field(None, description="The file's own unless given")
    node: Level
    device: Level | None = Field(None, description="With none, the metrics are the node's own")


class _Device(Entry):
    ids: tuple[Id, ...] = Field(min_length=1, description="Ids, or patterns with * and ?")
    remote: Flag | None = None


class _Switchgear(_Device):
    tagged: Flag | None = None
    command_id: Point | None = Field(None, description="The last command that it carried out")


class SwitchEntry(_Switchgear):
    position: PositionPoint
    lockout: Flag | None = None
    fault_seen: Flag | None = None
    hot_line: Flag | None = None
    command: SwitchCommands | None = Field(None, description="With none, it is only watched")


class SourceEntry(_Switchgear):
    role: RolePoint
    p_kw: Scaled | None = Field(None, description="The set-point in force, not the output")
    q_kvar: Scaled | None = None
    droop_kw: Scaled | None = None
    trip: TripPoint | None = None
    command: SourceCommands | None = Field(None, description="With none, it is only watched")

    @model_validator(mode="after")
    def _can_confirm(self) -> Self:
        given = [getattr(self, name) is not None for name in SET_POINTS]
        if (self.command or any(given)) and not all(given):
            raise ValueError("give p_kw, q_kvar and droop_kw: they confirm a command")
        return self


class LoadEntry(_Device):
    limited: Flag = Field(description="Whether a set-point is in force")
    p_kw: Scaled = Field(description="The set-point in force, not what it draws")
    command: LoadCommands | None = Field(None, description="With none, it is only watched")


DeviceEntry = SwitchEntry | SourceEntry | LoadEntry


class _AtElements(Entry):
    elements: tuple[Element, ...] = Field(min_length=1, description="The ID may be a pattern")


class FaultEntry(_AtElements):
    active: Flag = Field(description="True from the fault until its repair")


_SCALED = {"anyOf": [{"type": "string"}, {"type": "object", "required": ["metric"]}]}
_Phases = Annotated[
    tuple[Scaled, ...],
    Field(max_length=3),
    BeforeValidator(lambda given: given if isinstance(given, list | tuple) else [given]),
    WithJsonSchema({"anyOf": [_SCALED, {"type": "array", "items": _SCALED, "maxItems": 3}]}),
]


class MeasurementEntry(_AtElements):
    """Each of the first four is one metric, or a list with one for each phase."""

    p_kw: _Phases = ()
    q_kvar: _Phases = ()
    v_pu: _Phases = ()
    i_a: _Phases = ()
    soc: Scaled | None = None
    available_kw: Scaled | None = None
    holds: bool = Field(False, description="Whether a value stays fresh while its device lives")

    @model_validator(mode="after")
    def _reads_something(self) -> Self:
        if not any(getattr(self, name) for name in READINGS):
            raise ValueError(f"give at least one of {', '.join(READINGS)}")
        return self


AnyEntry = DeviceEntry | FaultEntry | MeasurementEntry


class SparkplugMapping(FileModel):
    format: Literal["gridmend-sparkplug"] = "gridmend-sparkplug"
    version: Literal[1] = 1
    host_id: Level = Field(description="In spBv1.0/STATE/HOST_ID. No other host may have it")
    group: Level
    reorder_timeout: float = Field(
        0.5, ge=0, le=60, description="Seconds to wait for a missing message before a rebirth"
    )
    rebirth_interval: float = Field(
        5.0, ge=0.1, le=60, description="The least seconds between requests for a node's rebirth"
    )
    switches: tuple[SwitchEntry, ...] = ()
    sources: tuple[SourceEntry, ...] = ()
    loads: tuple[LoadEntry, ...] = ()
    faults: tuple[FaultEntry, ...] = ()
    measurements: tuple[MeasurementEntry, ...] = ()
