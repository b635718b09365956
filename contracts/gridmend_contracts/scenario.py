"""The scenario file: what happens to a simulated network, and when."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, Strict, model_validator

from gridmend_contracts.elements import Element, Id
from gridmend_contracts.files import FileModel, read_data, validate
from gridmend_contracts.messages import Role
from gridmend_contracts.parts import Source
from gridmend_contracts.plan import Action, MethodName

_YEAR_S = 366 * 86400

Seconds = Annotated[float, Strict(), Field(ge=0, le=_YEAR_S)]
Period = Annotated[float, Strict(), Field(ge=0.01, le=_YEAR_S)]
Share = Annotated[float, Strict(), Field(ge=0, le=1)]
Indicator = Literal["working", "blind", "jumpy"]


class _Timed(FileModel):
    at_s: Seconds = Field(description="Seconds from the start of the scenario")


class _Change(_Timed):
    """Sets some of a device's optional fields. Those not given stay as they are."""

    @classmethod
    def _settable(cls) -> list[str]:
        return [name for name, field in cls.model_fields.items() if field.default is None]

    def changes(self) -> dict[str, object]:
        return self.model_dump(include=set(self._settable()), exclude_none=True)

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if not self.changes():
            raise ValueError(f"give at least one of {', '.join(self._settable())}")
        return self


class Fault(_Timed):
    """A short circuit. On a grid source, it is the loss of the upstream supply."""

    kind: Literal["fault"] = "fault"
    element: Element
    permanent: bool = Field(True, description="A momentary fault clears once it is de-energised")
    reported: bool = Field(
        True, description="A fault report locates a permanent fault; if false, the service must"
    )


class Repair(_Timed):
    """A crew clears the fault at an element, and reports that."""

    kind: Literal["repair"] = "repair"
    element: Element


class Supply(_Timed):
    """A grid source is lost, or returns."""

    kind: Literal["supply"] = "supply"
    source: Id
    available: bool


class Operate(_Timed):
    """Someone operates a switch by hand."""

    kind: Literal["operate"] = "operate"
    switch: Id
    action: Action


class Flags(_Change):
    """A switch's flags change. Those not given stay as they are."""

    kind: Literal["flags"] = "flags"
    switch: Id
    tagged: bool | None = None
    hot_line: bool | None = None
    remote: bool | None = Field(None, description="False puts it under local control")


class Stuck(_Timed):
    """A switch stops obeying commands, without saying so. Protection and hands still move it."""

    kind: Literal["stuck"] = "stuck"
    switch: Id
    stuck: bool = True


class Generator(_Change):
    """Something changes at a generator. What is not given stays as it is."""

    kind: Literal["generator"] = "generator"
    source: Id
    tagged: bool | None = None
    remote: bool | None = Field(None, description="False puts it under local control")
    stuck: bool | None = Field(None, description="It ignores commands, without saying so")
    failed: bool | None = Field(None, description="It trips for good; false mends and refuels it")
    role: Role | None = Field(None, description="Set by hand, with no set-points")


class _Automatic(_Change):
    auto: bool | None = Field(None, description="False puts it in manual, which it reports")
    stuck: bool | None = Field(None, description="It does not move by itself, without saying so")


class RegulatorChange(_Automatic):
    """Something changes at a regulator. What is not given stays as it is."""

    kind: Literal["regulator"] = "regulator"
    regulator: Id
    tap: int | None = Field(None, description="Set by hand")

    @property
    def device(self) -> str:
        return f"regulator:{self.regulator}"

    @property
    def position(self) -> int | None:
        return self.tap


class CapacitorChange(_Automatic):
    """Something changes at a switched capacitor. What is not given stays as it is."""

    kind: Literal["capacitor"] = "capacitor"
    capacitor: Id
    closed: bool | None = Field(None, description="Set by hand")

    @property
    def device(self) -> str:
        return f"capacitor:{self.capacitor}"

    @property
    def position(self) -> int | None:
        return None if self.closed is None else int(self.closed)


ControlChange = RegulatorChange | CapacitorChange


class Controller(_Timed):
    """A controller goes offline, or comes back."""

    kind: Literal["controller"] = "controller"
    controller: Id
    online: bool
    on_close: bool = Field(
        False, description="It goes offline only as it obeys its next close, before it can report"
    )

    @model_validator(mode="after")
    def _only_dies_on_close(self) -> Self:
        if self.online and self.on_close:
            raise ValueError("on_close needs online = false")
        return self


class Sensor(_Change):
    """A switch's sensors fail, or are mended. Those not given stay as they are."""

    kind: Literal["sensor"] = "sensor"
    switch: Id
    position_known: bool | None = Field(None, description="False makes it report `unknown`")
    indicator: Indicator | None = Field(
        None, description="A blind one misses every fault; a jumpy one also shows those elsewhere"
    )


class Clock(_Timed):
    """A controller's clock is set wrong, for its timestamps and for the expiry of commands."""

    kind: Literal["clock"] = "clock"
    controller: Id
    offset_s: Annotated[float, Strict(), Field(ge=-100 * _YEAR_S, le=100 * _YEAR_S)]


Event = Annotated[
    Fault
    | Repair
    | Supply
    | Operate
    | Flags
    | Stuck
    | Generator
    | Controller
    | Sensor
    | Clock
    | ControlChange,
    Field(discriminator="kind"),
]


class ProfilePoint(_Timed):
    factor: Annotated[float, Strict(), Field(ge=0, le=100)]


class Profile(FileModel):
    """A factor on load or generation: linear between points, and level before and after them."""

    loads: tuple[Id, ...] = Field((), description="Every load, unless these or sources are given")
    sources: tuple[Id, ...] = Field((), description="Generators whose available output it scales")
    points: tuple[ProfilePoint, ...] = Field(min_length=1)

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if any(early.at_s >= late.at_s for early, late in pairwise(self.points)):
            raise ValueError("at_s must rise from each point to the next")
        return self

    def factor(self, at_s: float) -> float:
        for early, late in pairwise(self.points):
            if at_s < late.at_s:
                share = max(0.0, at_s - early.at_s) / (late.at_s - early.at_s)
                return early.factor + share * (late.factor - early.factor)
        return self.points[-1].factor


class Run(FileModel):
    """One playing of the scenario by the demo, which sets the service up for it."""

    description: str
    method: MethodName | None = None
    load_range: Share | None = None
    generation_range: Share | None = None
    breaks_limit: bool = Field(False, description="The demo expects a limit to be exceeded in it")

    def settings(self) -> dict[str, object]:
        """The service's settings that it gives, by their names."""
        return self.model_dump(exclude={"description", "breaks_limit"}, exclude_none=True)


class Scenario(FileModel):
    format: Literal["gridmend-scenario"] = "gridmend-scenario"
    version: Literal[1] = 1
    description: str = ""
    network: str = Field(min_length=1, description="A bundled name, or a path from this file")
    overlay: str | None = Field(None, min_length=1, description="A path from this file")
    events: tuple[Event, ...] = Field((), description="Those at one time run in this order")
    profiles: tuple[Profile, ...] = Field((), description="Factors on the same load multiply")
    runs: tuple[Run, ...] = Field((), max_length=10, description="For the demo to compare")
    measurement_interval_s: Period = 5.0
    metered: bool = Field(True, description="If false, only the grid sources' voltage is measured")
    operating_time_s: Seconds = Field(0.1, description="From a command to its being obeyed")
    trip_time_s: Seconds = Field(0.05, description="How long a fault is fed before a breaker trips")
    overload_time_s: Seconds = Field(2.0, description="How long a reference bears an overload")
    reclose_s: tuple[Period, ...] = Field(
        (), max_length=4, description="How long a tripped breaker waits before each reclose"
    )
    cold_load_factor: Annotated[float, Strict(), Field(ge=1, le=10)] = Field(
        1.0, description="On a load that a command brings back after an outage"
    )
    cold_load_time_s: Seconds = Field(900.0, description="How long that lasts")
    duration_s: Period | None = Field(None, description="It runs until stopped unless given")
    brief_v_max: Annotated[float, Strict(), Field(gt=0, le=2)] | None = Field(
        None, description="The brief limit in pu, for the judge of commands and the demo's service"
    )
    critical_loads: tuple[Id, ...] = Field(
        (), description="The demo fails unless islands supply all of these at one time"
    )

    @model_validator(mode="after")
    def _within_duration(self) -> Self:
        for index, event in enumerate(self.events):
            if self.duration_s is not None and event.at_s > self.duration_s:
                raise ValueError(f"events[{index}].at_s: later than duration_s")
        return self


def read_scenario(path: Path) -> Scenario:
    return validate(Scenario, read_data(path), str(path))


def controller_of(source: Source) -> str | None:
    """A generator has a controller if it is grid-forming, or has a rating and is not PV."""
    rated = source.rating_kw is not None or source.rating_kva is not None
    if source.kind == "generator" and (
        source.grid_forming or (rated and source.technology != "pv")
    ):
        return source.controller or source.id
    return None
