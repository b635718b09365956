"""The scenario file: what happens to a simulated network, and when."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, Strict, model_validator

from gridmend_contracts.elements import Element, Id, split_element
from gridmend_contracts.files import FileModel, InputError, read_data, validate
from gridmend_contracts.messages import Role
from gridmend_contracts.network import Network
from gridmend_contracts.parts import Source
from gridmend_contracts.plan import Action

_YEAR_S = 366 * 86400

Seconds = Annotated[float, Strict(), Field(ge=0, le=_YEAR_S)]
Period = Annotated[float, Strict(), Field(ge=0.01, le=_YEAR_S)]
Indicator = Literal["working", "blind", "jumpy"]


class _Timed(FileModel):
    at_s: Seconds = Field(description="Seconds from the start of the scenario")


class Fault(_Timed):
    """A short circuit. On a grid source, it is the loss of the upstream supply."""

    type: Literal["fault"] = "fault"
    element: Element
    permanent: bool = Field(True, description="A momentary fault clears once it is de-energised")
    reported: bool = Field(
        True, description="A fault report locates a permanent fault; if false, the service must"
    )


class Repair(_Timed):
    """A crew clears the fault at an element, and reports that."""

    type: Literal["repair"] = "repair"
    element: Element


class Supply(_Timed):
    """A grid source is lost, or returns."""

    type: Literal["supply"] = "supply"
    source: Id
    available: bool


class Operate(_Timed):
    """Someone operates a switch by hand."""

    type: Literal["operate"] = "operate"
    switch: Id
    action: Action


class Flags(_Timed):
    """A switch's flags change. Those not given stay as they are."""

    type: Literal["flags"] = "flags"
    switch: Id
    tagged: bool | None = None
    hot_line: bool | None = None
    remote: bool | None = Field(None, description="False puts it under local control")

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if self.tagged is None and self.hot_line is None and self.remote is None:
            raise ValueError("give at least one of tagged, hot_line and remote")
        return self


class Stuck(_Timed):
    """A switch stops obeying commands, without saying so. Protection and hands still move it."""

    type: Literal["stuck"] = "stuck"
    switch: Id
    stuck: bool = True


class Generator(_Timed):
    """Something changes at a generator. What is not given stays as it is."""

    type: Literal["generator"] = "generator"
    source: Id
    tagged: bool | None = None
    remote: bool | None = Field(None, description="False puts it under local control")
    stuck: bool | None = Field(None, description="It ignores commands, without saying so")
    failed: bool | None = Field(None, description="It trips for good; false mends and refuels it")
    role: Role | None = Field(None, description="Set by hand, with no set-points")

    def changes(self) -> dict[str, object]:
        return self.model_dump(exclude={"type", "at_s", "source"}, exclude_none=True)

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if not self.changes():
            raise ValueError("give at least one of tagged, remote, stuck, failed and role")
        return self


class Controller(_Timed):
    """A controller goes offline, or comes back."""

    type: Literal["controller"] = "controller"
    controller: Id
    online: bool


class Sensor(_Timed):
    """A switch's sensors fail, or are mended. Those not given stay as they are."""

    type: Literal["sensor"] = "sensor"
    switch: Id
    position_known: bool | None = Field(None, description="False makes it report `unknown`")
    indicator: Indicator | None = Field(
        None, description="A blind one misses every fault; a jumpy one also shows those elsewhere"
    )

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if self.position_known is None and self.indicator is None:
            raise ValueError("give at least one of position_known and indicator")
        return self


class Clock(_Timed):
    """A controller's clock is set wrong, for its timestamps and for the expiry of commands."""

    type: Literal["clock"] = "clock"
    controller: Id
    offset_s: Annotated[float, Strict(), Field(ge=-_YEAR_S, le=_YEAR_S)]


Event = Annotated[
    Fault | Repair | Supply | Operate | Flags | Stuck | Generator | Controller | Sensor | Clock,
    Field(discriminator="type"),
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

    title: str
    load_range: Annotated[float, Field(ge=0, le=1)] | None = None
    generation_range: Annotated[float, Field(ge=0, le=1)] | None = None
    breaks_limit: bool = Field(False, description="The demo expects a limit to be exceeded in it")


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
    operating_time_s: Seconds = Field(0.1, description="From a command to the switch moving")
    trip_time_s: Seconds = Field(0.05, description="How long a fault is fed before a breaker trips")
    overload_time_s: Seconds = Field(2.0, description="How long a reference bears an overload")
    reclose_s: tuple[Period, ...] = Field(
        (), max_length=4, description="How long a tripped breaker waits before each reclose"
    )
    duration_s: Period | None = Field(None, description="It runs until stopped unless given")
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


def check_scenario(scenario: Scenario, network: Network, origin: str) -> None:
    """Raises `InputError` where the scenario names something that the network lacks."""
    known = {kind: set(ids) for kind, ids in network.ids().items()}
    known["grid source"] = {source.id for source in network.sources if source.kind == "grid"}
    known["controller"] = {switch.controller or switch.id for switch in network.switches}
    known["controller"].update(filter(None, map(controller_of, network.sources)))
    known["generator"] = known["source"] - known["grid source"]
    for place, kind, name in _references(scenario):
        if name not in known[kind]:
            raise InputError(f"{origin}: {place}: the network has no {kind} {name!r}")


def _references(scenario: Scenario) -> Iterator[tuple[str, str, str]]:
    """The place, kind and id of everything that the scenario names."""
    for index, event in enumerate(scenario.events):
        place = f"events[{index}]"
        match event:
            case Fault() | Repair():
                yield f"{place}.element", *split_element(event.element)
            case Supply():
                yield f"{place}.source", "grid source", event.source
            case Generator():
                yield f"{place}.source", "generator", event.source
            case Controller() | Clock():
                yield f"{place}.controller", "controller", event.controller
            case _:
                yield f"{place}.switch", "switch", event.switch
    for index, profile in enumerate(scenario.profiles):
        yield from ((f"profiles[{index}].loads", "load", load) for load in profile.loads)
        yield from ((f"profiles[{index}].sources", "generator", unit) for unit in profile.sources)
    yield from (("critical_loads", "load", load) for load in scenario.critical_loads)
