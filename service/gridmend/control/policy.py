"""The settings that decide what the state machine does. Each class is a heading of `--help`."""

from typing import Annotated, Any, Literal, get_args

from pydantic import BeforeValidator, Field

from gridmend_contracts.chance import ChanceOptions
from gridmend_contracts.files import FileModel
from gridmend_contracts.messages import Mode
from gridmend_contracts.plan import LimitMode, LimitSettings, MethodName, default_budget_s

Seconds = Annotated[float, Field(ge=0, le=7 * 86400)]
Period = Annotated[float, Field(gt=0, le=7 * 86400)]
Weight = Annotated[float, Field(ge=0, le=1e6)]
Share = Annotated[float, Field(ge=0, le=1)]
PerUnit = Annotated[float, Field(gt=0, le=2)]

_BROKER_SWEEP_S = 7.0  # Mosquitto 2.0 looks at keep-alives every 6 s, and counts whole seconds.


def _as_pairs(given: Any) -> Any:
    """Reads a table, or text such as `1-2=off,1-19=auto`, as pairs of a feeder and its mode."""
    if isinstance(given, str):
        entries = [entry.rpartition("=") for entry in given.split(",") if entry.strip()]
        given = {feeder.strip(): mode.strip() for feeder, _, mode in entries}
    if not isinstance(given, dict):
        return given
    pairs = [(feeder, str(mode).lower()) for feeder, mode in given.items()]
    if not all(feeder and mode in get_args(Mode) for feeder, mode in pairs):
        raise ValueError("expected SWITCH=MODE, with a mode of off, advise or auto")
    return pairs


def will_delay_s(keep_alive_s: float) -> float:
    """Returns the longest that a broker takes to publish the will of a silent client."""
    return 1.5 * keep_alive_s + _BROKER_SWEEP_S


def deadline_s(budget_s: float) -> float:
    """Returns how long a solve may run before its process is stopped."""
    return 1.1 * budget_s + 0.1


class Planning(FileModel):
    """Planning"""

    mode: Mode = Field("advise", description="in advise, each plan waits for approval")
    feeder_modes: Annotated[tuple[tuple[str, Mode], ...], BeforeValidator(_as_pairs)] = Field(
        (), description="feeders with a mode of their own, by the switch at their head"
    )
    crews: bool = Field(True, description="whether to offer a second stage with manual switches")
    method: MethodName = Field("auto", description="the default planner, or a published method")
    budget: Period | None = Field(
        None, description="seconds for one solve: 1, or 60 with a published method"
    )
    topology: Literal["radial", "meshed"] = Field("radial", description="whether loops may close")
    v_min: PerUnit | None = Field(None, description="lowest voltage in pu, for every bus")
    v_max: PerUnit | None = Field(None, description="highest voltage in pu, for every bus")
    limits: LimitMode | None = Field(
        None, description="as-found allows emergency limits and old violations, and strict neither"
    )
    brief_v_max: PerUnit | None = Field(
        None, description="highest voltage in pu until the taps have moved: 1.1"
    )
    plan_ahead: bool = Field(True, description="whether to plan each single fault when idle")
    propose: Literal["off", "loss", "balance"] = Field(
        "off", description="what better configurations are looked for in normal operation"
    )
    propose_interval: Period = Field(900.0, description="seconds between looks for one")
    propose_gain: Share = Field(
        0.01, description="share of the loss or loading that each operation must save"
    )
    max_operations: int | None = Field(
        None, ge=0, description="most steps for one incident: 60, and 3 for each load switch"
    )
    window: Period = Field(1800.0, description="seconds after which restoring needs approval")
    interrupt_healthy: bool = Field(True, description="whether a plan may drop a live customer")
    auto_return: bool = Field(True, description="whether to switch back after the repair")
    return_delay: Seconds = Field(60.0, description="seconds that a repair or a supply must stand")


class Timing(FileModel):
    """Field timing"""

    ack_timeout: Period = Field(10.0, description="seconds until a command expires")
    keep_alive: Period = Field(5.0, description="seconds of the controllers' longest keep-alive")
    unconfirmed: Literal["unmoved", "unknown"] = Field(
        "unmoved", description="what a switch that does not answer a command is taken to be"
    )
    close_hold: Seconds = Field(3.0, description="seconds to watch for a trip after each close")
    settle: Seconds = Field(2.0, description="seconds to gather indicators after a lockout")
    reclose_wait: Seconds = Field(15.0, description="seconds in which a breaker may yet reclose")
    strict_indicators: bool = Field(
        False, description="whether indicators count even against a fault report"
    )


class Loads(FileModel):
    """Loads"""

    average_time: Period = Field(900.0, description="time constant of a load's average, in seconds")
    stale_after: Period = Field(60.0, description="seconds until a measurement is stale")
    cold_load_factor: float = Field(
        1.0, ge=1, le=10, description="what a restored load draws, over its average"
    )
    cold_load_time: Seconds = Field(900.0, description="seconds that the cold load lasts")
    overload_delay: Seconds = Field(5.0, description="seconds that a violation lasts before relief")
    pickup_delay: Period = Field(30.0, description="seconds between tries to pick up more load")
    pickup_headroom: Share = Field(
        0.05, description="share of load to keep in hand on a later pick-up"
    )


class Uncertainty(FileModel):
    """Uncertainty"""

    load_range: Share | None = Field(None, description="share by which a load may be off")
    generation_range: Share | None = Field(
        None, description="share by which a renewable source may be off"
    )
    uncertainty_budget: float | None = Field(
        None, ge=0, description="how many may be at an end of their range at once"
    )
    learn_ranges: bool = Field(False, description="whether recent measurements widen the ranges")
    stale_range: Share = Field(0.15, description="added to a range that has no fresh reading")
    epsilon: float = Field(
        0.01, gt=0, lt=1, description="method chance: the accepted chance of an imbalance"
    )
    beta: float = Field(
        0.05, gt=0, lt=1, description="method chance: the chance that its samples mislead"
    )
    preference: Share = Field(
        1.0, description="method chance: the weight on load served, against line margin"
    )
    least_margin: float = Field(
        0.0, ge=0, description="method chance: kW kept spare on rated branches"
    )


class Islands(FileModel):
    """Islands"""

    dispatch: Literal["sharing", "optimal"] = Field(
        "sharing", description="whether islands' sources share by rating, or run at their best"
    )
    cost_weight: Weight = Field(1.0, description="weight of cost in the optimal dispatch")
    loss_weight: Weight = Field(1.0, description="weight of loss in the optimal dispatch")
    emission_weight: Weight = Field(1.0, description="weight of emission in the optimal dispatch")
    dispatch_interval: Period = Field(900.0, description="seconds between new optimal dispatches")
    tracking_interval: Period = Field(5.0, description="least seconds between steps after the load")
    dispatch_headroom: float = Field(
        0.05, ge=0, le=0.5, description="share of each source's firm power left for droop"
    )
    deadband: float = Field(
        0.02, ge=0.001, le=0.5, description="share of firm power that a set-point must move by"
    )


class Schedules(FileModel):
    """Schedules"""

    schedule: bool = Field(False, description="whether islands follow a schedule of their energy")
    schedule_period: float = Field(3600.0, ge=300, le=3600, description="seconds in each period")
    schedule_budget: float = Field(2.0, gt=0, le=45, description="seconds for one schedule")
    outage_hours: float = Field(
        24.0, ge=1, le=168, description="hours to plan for, if the forecast expects no repair"
    )
    overrun_hours: float = Field(
        2.0, ge=0, le=168, description="further hours for which critical loads must have energy"
    )
    less_sun: Share = Field(
        0.3, description="share by which PV may fall short, and critical loads still have energy"
    )
    max_pickups: int | None = Field(
        None, ge=1, description="most times a day that a schedule may switch a load on"
    )
    time_scale: float = Field(
        1.0, ge=1, le=3600, description="for simulations: how much faster the forecast's time runs"
    )


class Policy(Planning, Timing, Loads, Uncertainty, Islands, Schedules):
    """All the settings of the state machine."""

    @property
    def chance(self) -> ChanceOptions:
        shared = self.model_dump(include={"epsilon", "beta", "preference"})
        return ChanceOptions(**shared, least_margin_kw=self.least_margin)

    @property
    def limit_settings(self) -> LimitSettings:
        return LimitSettings(self.v_min, self.v_max, self.limits, self.brief_v_max)

    @property
    def meshed(self) -> bool:
        return self.topology == "meshed"

    @property
    def budget_s(self) -> float:
        return self.budget or default_budget_s(self.method)

    @property
    def grace(self) -> float:
        """The seconds after a command expires in which its confirmation may still be on the way."""
        return self.ack_timeout / 2

    @property
    def least_parallel_s(self) -> float:
        """The time that a parallel needs: to give up on its open, and then to command another."""
        return 2 * self.ack_timeout + self.grace + 1
