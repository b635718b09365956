"""The scenario file: what happens to a simulated network, and when."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, Strict, model_validator

from gridmend_contracts.elements import Element, Id
from gridmend_contracts.files import FileModel, read_data, validate
from gridmend_contracts.messages import Mode, Role, ShedCause
from gridmend_contracts.parts import Source
from gridmend_contracts.plan import Action, MethodName

_YEAR_S = 366 * 86400

Seconds = Annotated[float, Strict(), Field(ge=0, le=_YEAR_S)]
Period = Annotated[float, Strict(), Field(ge=0.01, le=_YEAR_S)]
Share = Annotated[float, Strict(), Field(ge=0, le=1)]
Indicator = Literal["working", "blind", "jumpy"]


class _Timed(FileModel):
    at_s: Seconds = Field(description="The time in seconds from the start of the scenario")


class _Change(_Timed):
    """The base of events that set some fields of a device, and leave the others as they are."""

    @classmethod
    def _settable(cls) -> list[str]:
        return [name for name, field in cls.model_fields.items() if field.default is None]

    def changes(self) -> dict[str, object]:
        """Returns the fields that this event sets, by name."""
        return self.model_dump(include=set(self._settable()), exclude_none=True)

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if not self.changes():
            raise ValueError(f"give at least one of {', '.join(self._settable())}")
        return self


class Fault(_Timed):
    """A short circuit occurs. A fault on a grid source means that the upstream supply is lost."""

    kind: Literal["fault"] = "fault"
    element: Element = Field(
        description="The faulted element, as KIND:ID. A branch may be named by an alias"
    )
    permanent: bool = Field(
        True, description="If false, the fault is momentary, and clears once it is de-energised"
    )
    reported: bool = Field(
        True,
        description="Whether a fault report names a permanent fault. If false, the service must"
        " locate it",
    )
    phase: Literal[1, 2, 3] | None = Field(
        None,
        description="Faults this phase alone. A controlled breaker then opens only that pole",
    )


class Repair(_Timed):
    """A crew repairs a fault, replaces any fuse that the fault blew, and reports the repair."""

    kind: Literal["repair"] = "repair"
    element: Element = Field(
        description="The repaired element, as KIND:ID, or a fuse to replace, as `switch:ID`"
    )


class Supply(_Timed):
    """A grid source's upstream supply is lost, or returns. A lost supply reads 0 pu."""

    kind: Literal["supply"] = "supply"
    source: Id = Field(description="The grid source's id")
    available: bool = Field(description="False when the supply is lost, and true when it returns")


class Operate(_Timed):
    """Someone operates a switch by hand."""

    kind: Literal["operate"] = "operate"
    switch: Id = Field(description="The switch's id")
    action: Action = Field(description="The operation")


class Flags(_Change):
    """A switch's tags or its local control change. A flag that is not given stays as it is."""

    kind: Literal["flags"] = "flags"
    switch: Id = Field(description="The switch's id")
    tagged: bool | None = Field(None, description="Puts a tag on, or takes it off")
    hot_line: bool | None = Field(None, description="Puts a hot-line tag on, or takes it off")
    remote: bool | None = Field(None, description="False puts the switch under local control")


class Stuck(_Timed):
    """A switch silently stops obeying commands. Protection and crews can still move it."""

    kind: Literal["stuck"] = "stuck"
    switch: Id = Field(description="The switch's id")
    stuck: bool = Field(True, description="False makes the switch obey again")


class Generator(_Change):
    """A generator's condition changes. A field that is not given stays as it is."""

    kind: Literal["generator"] = "generator"
    source: Id = Field(description="The generator's id")
    tagged: bool | None = Field(None, description="Puts a tag on, or takes it off")
    remote: bool | None = Field(None, description="False puts the generator under local control")
    stuck: bool | None = Field(
        None, description="True makes the generator silently ignore commands"
    )
    failed: bool | None = Field(
        None,
        description="True trips the generator and keeps it off. False mends it, and refills an"
        " empty store",
    )
    role: Role | None = Field(
        None, description="A role that someone sets by hand, with no set-points"
    )


class _Automatic(_Change):
    """The base of events at a regulator or a switched capacitor."""

    auto: bool | None = Field(
        None, description="False puts the device in manual, and it reports that"
    )
    stuck: bool | None = Field(
        None, description="True stops the device from moving by itself, and it does not report that"
    )


class RegulatorChange(_Automatic):
    """A regulator's condition changes. A field that is not given stays as it is."""

    kind: Literal["regulator"] = "regulator"
    regulator: Id = Field(description="The regulator's id")
    tap: int | None = Field(None, description="A tap that someone sets by hand")

    @property
    def device(self) -> str:
        return f"regulator:{self.regulator}"

    @property
    def position(self) -> int | None:
        return self.tap


class CapacitorChange(_Automatic):
    """A switched capacitor's condition changes. A field that is not given stays as it is."""

    kind: Literal["capacitor"] = "capacitor"
    capacitor: Id = Field(description="The shunt's id")
    closed: bool | None = Field(None, description="A position that someone sets by hand")

    @property
    def device(self) -> str:
        return f"capacitor:{self.capacitor}"

    @property
    def position(self) -> int | None:
        return None if self.closed is None else int(self.closed)


ControlChange = RegulatorChange | CapacitorChange


class Controller(_Timed):
    """A controller goes offline, or comes back and reports its devices."""

    kind: Literal["controller"] = "controller"
    controller: Id = Field(description="The controller's id")
    online: bool = Field(description="False takes the controller offline, and true brings it back")
    on_close: bool = Field(
        False,
        description="If true, the controller stays online until its next close command. It obeys"
        " that, and dies before it can report",
    )

    @model_validator(mode="after")
    def _only_dies_on_close(self) -> Self:
        if self.online and self.on_close:
            raise ValueError("on_close needs online = false")
        return self


class Sensor(_Change):
    """A switch's sensors fail, or are mended. A field that is not given stays as it is."""

    kind: Literal["sensor"] = "sensor"
    switch: Id = Field(description="The switch's id")
    position_known: bool | None = Field(
        None, description="False makes the switch report its position as `unknown`"
    )
    indicator: Indicator | None = Field(
        None,
        description="A `blind` fault indicator misses every fault. A `jumpy` one also shows faults"
        " that are elsewhere",
    )


class Clock(_Timed):
    """A controller's clock is set wrong, which shifts its timestamps and its commands' expiry."""

    kind: Literal["clock"] = "clock"
    controller: Id = Field(description="The controller's id")
    offset_s: Annotated[float, Strict(), Field(ge=-100 * _YEAR_S, le=100 * _YEAR_S)] = Field(
        description="How far the clock is ahead. A negative value puts it behind"
    )


class Shed(_Timed):
    """A relay opens a closed, live switch to shed load."""

    kind: Literal["shed"] = "shed"
    switch: Id = Field(description="The switch's id")
    cause: ShedCause = Field("underfrequency", description="What the switch reports as its `trip`")
    lockout: bool = Field(True, description="Whether the switch reports `lockout` too")


class Release(_Timed):
    """A shed is released, and its switch clears `trip` and `lockout`."""

    kind: Literal["release"] = "release"
    switch: Id = Field(description="The switch's id")
    close: bool = Field(
        True,
        description="If true, the switch closes itself unless both sides have voltage. If false, it"
        " stays open",
    )


class Backfeed(_Timed):
    """A generator that the network file lacks starts or stops. Its bus has a voltage meter.

    While it runs, it holds live any dead section that it is in, unless that section has a fault.
    """

    kind: Literal["backfeed"] = "backfeed"
    bus: Id = Field(description="The generator's bus")
    active: bool = Field(True, description="False stops the generator")
    v_pu: Annotated[float, Strict(), Field(gt=0, le=2)] = Field(
        0.99, description="The voltage that the generator holds"
    )


class FalseClose(_Timed):
    """A switch's linkage breaks. On a command to close, it reports `closed` and stays open."""

    kind: Literal["false_close"] = "false_close"
    switch: Id = Field(description="The switch's id")
    active: bool = Field(
        True, description="False mends the switch, which reports its true position"
    )


class MeterError(_Timed):
    """A meter reads wrong from now on. With neither scale given, the meter is mended."""

    kind: Literal["meter"] = "meter"
    element: Element = Field(description="The metered element, as KIND:ID")
    scale: Annotated[float, Strict(), Field(ge=-1000, le=1000)] = Field(
        1.0, description="The factor on power and current. With -1, the power has the wrong sign"
    )
    v_scale: Annotated[float, Strict(), Field(ge=0, le=1000)] = Field(
        1.0, description="The factor on voltage"
    )


class Impedance(_Timed):
    """The plant's lines come to differ from the network file, and only voltage meters show it."""

    kind: Literal["impedance"] = "impedance"
    factor: Annotated[float, Strict(), Field(ge=0.1, le=10)] = Field(
        description="The true multiple of every branch's `r_ohm` and `x_ohm`"
    )


class Relay(_Change):
    """A relay with setting groups changes. A field that is not given stays as it is."""

    kind: Literal["relay"] = "relay"
    switch: Id = Field(description="The breaker's id")
    setting_group: int | None = Field(None, description="A group that someone sets by hand")
    ignores: bool | None = Field(
        None, description="True makes the relay silently ignore `set_group`"
    )


class SetMode(_Timed):
    """The operator asks the service to give one feeder a mode of its own."""

    kind: Literal["mode"] = "mode"
    feeder: Id = Field(description="The switch at the head of the feeder")
    mode: Mode | None = Field(None, description="The mode. With none, the feeder follows the site")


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
    | ControlChange
    | Shed
    | Release
    | Backfeed
    | FalseClose
    | MeterError
    | Impedance
    | Relay
    | SetMode,
    Field(discriminator="kind"),
]


class ProfilePoint(_Timed):
    """One point of a profile."""

    factor: Annotated[float, Strict(), Field(ge=0, le=100)] = Field(
        description="The multiple of nominal power at that time"
    )


class Profile(FileModel):
    """A factor that scales load or generation over time.

    The factor is linear between points, and constant before the first and after the last.
    """

    loads: tuple[Id, ...] = Field(
        (),
        description="The loads that are scaled. With neither `loads` nor `sources`, every load is"
        " scaled",
    )
    sources: tuple[Id, ...] = Field(
        (), description="The generators whose available output is scaled"
    )
    points: tuple[ProfilePoint, ...] = Field(
        min_length=1, description="The points, in rising order of time"
    )
    repeat_s: Period | None = Field(None, description="The time after which the profile repeats")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if any(early.at_s >= late.at_s for early, late in pairwise(self.points)):
            raise ValueError("at_s must rise from each point to the next")
        return self

    def factor(self, at_s: float) -> float:
        at_s = at_s % self.repeat_s if self.repeat_s else at_s
        for early, late in pairwise(self.points):
            if at_s < late.at_s:
                share = max(0.0, at_s - early.at_s) / (late.at_s - early.at_s)
                return early.factor + share * (late.factor - early.factor)
        return self.points[-1].factor


class Run(FileModel):
    """One of several runs of a scenario that the demo compares, with the service's settings."""

    description: str = Field(description="The text that the demo prints before the run")
    method: MethodName | None = Field(None, description="The service's setting `method`")
    load_range: Share | None = Field(None, description="The service's setting `load_range`")
    generation_range: Share | None = Field(
        None, description="The service's setting `generation_range`"
    )
    breaks_limit: bool = Field(
        False,
        description="If true, the demo requires a limit to be exceeded in this run. Otherwise none"
        " may be",
    )

    def settings(self) -> dict[str, object]:
        """Returns the service's settings that this run gives, by name."""
        return self.model_dump(exclude={"description", "breaks_limit"}, exclude_none=True)


class ForecastErrors(FileModel):
    """A forecast for the simulator to publish: the scenario's own profiles, with errors."""

    period_min: float = Field(60.0, ge=5, le=60, description="The length of the forecast's periods")
    load_factor: Annotated[float, Strict(), Field(gt=0, le=10)] = Field(
        1.0, description="The forecast of each load, as a multiple of its true power"
    )
    sun_factor: Annotated[float, Strict(), Field(gt=0, le=10)] = Field(
        1.0, description="The forecast of each PV source, as a multiple of its true power"
    )


class Scenario(FileModel):
    """A script for the simulator: a network, how its devices behave, and what happens when."""

    format: Literal["gridmend-scenario"] = Field(
        "gridmend-scenario", description="Identifies the kind of file"
    )
    version: Literal[1] = Field(1, description="The version of the file format")
    description: str = Field("", description="The text that the demo prints at the start")
    network: str = Field(
        min_length=1, description="The name of a bundled feeder, or a path relative to this file"
    )
    overlay: str | None = Field(
        None, min_length=1, description="The path of an overlay, relative to this file"
    )
    events: tuple[Event, ...] = Field(
        (), description="What happens. Events with the same time run in the order of this list"
    )
    profiles: tuple[Profile, ...] = Field(
        (), description="How load and generation vary. Factors on the same load multiply"
    )
    runs: tuple[Run, ...] = Field(
        (), max_length=10, description="The runs that the demo plays and compares"
    )
    measurement_interval_s: Period = Field(5.0, description="The time between measurements")
    metered: bool = Field(
        True, description="If false, only the grid sources' voltage and `voltage_meters` are read"
    )
    voltage_meters: tuple[Id, ...] = Field(
        (), description="The buses with a voltage meter, which also reports on going live or dead"
    )
    crew_travel_s: Seconds | None = Field(
        None,
        description="How long a crew takes to reach a manual switch. If this is given, an operator"
        " approves each plan with manual steps, and confirms each step",
    )
    crew_call_s: Seconds = Field(
        1.0, description="How long after a crew's arrival the operator confirms the position"
    )
    operating_time_s: Seconds = Field(0.1, description="How long a device takes to obey a command")
    trip_time_s: Seconds = Field(0.05, description="How long a fault is fed before a breaker trips")
    overload_time_s: Seconds = Field(
        2.0, description="How long an island's reference source bears an overload before it trips"
    )
    reclose_s: tuple[Period, ...] = Field(
        (),
        max_length=4,
        description="How long a tripped breaker waits before each of up to four recloses",
    )
    cold_load_factor: Annotated[float, Strict(), Field(ge=1, le=10)] = Field(
        1.0,
        description="The multiple of its usual power that a load draws when a command restores it"
        " after an outage",
    )
    cold_load_time_s: Seconds = Field(900.0, description="How long the cold load lasts")
    duration_s: Period | None = Field(
        None, description="How long the scenario runs. By default, until it is stopped"
    )
    brief_v_max: Annotated[float, Strict(), Field(gt=0, le=2)] | None = Field(
        None,
        description="The highest voltage in pu that the simulator accepts just after a step, before"
        " the taps move. The demo gives it to the service too",
    )
    critical_loads: tuple[Id, ...] = Field(
        (), description="Loads that islands must all supply at one time, or the demo fails"
    )
    forecast: ForecastErrors | None = Field(
        None,
        description="Makes the simulator publish a forecast, and the demo run the service with"
        " `schedule`. The critical loads must then keep their supply throughout",
    )
    time_scale: float = Field(
        1.0,
        ge=1,
        le=3600,
        description="How many seconds of fuel, charge and forecast pass in each second of the"
        " scenario",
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
    """Returns the id of a source's controller in the simulator, or None if it has none.

    A generator has a controller if it is grid-forming, or if it has a rating and is not PV.
    """
    rated = source.rating_kw is not None or source.rating_kva is not None
    if source.kind == "generator" and (
        source.grid_forming or (rated and source.technology != "pv")
    ):
        return source.controller or source.id
    return None
