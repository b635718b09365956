"""The things that a network is made of."""

from typing import Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from gridmend_contracts.controls import CapacitorControl
from gridmend_contracts.curve import Curve
from gridmend_contracts.elements import Id
from gridmend_contracts.files import FileModel
from gridmend_contracts.phases import (
    GROUND,
    NEUTRAL,
    Matrix,
    PerPhase,
    Phases,
    check_distinct,
    check_range,
    check_sizes,
)
from gridmend_contracts.uncertainty import Uncertainty

NO_VOLTAGE_LIMITS = {"v_min_pu": 0.0, "v_max_pu": 10.0}
"""These mark a bus that is no real place, such as the star point inside a transformer."""


class Part(FileModel):
    id: Id
    phases: Phases = (1,)

    @model_validator(mode="after")
    def _distinct_phases(self) -> Self:
        check_distinct(self.phases)
        return self


class Bus(Part):
    base_kv: PositiveFloat = Field(description="Line to line")
    v_min_pu: NonNegativeFloat = 0.9
    v_max_pu: PositiveFloat = 1.05
    emergency_v_min_pu: NonNegativeFloat | None = Field(
        None, description="For restoration. `v_min_pu` if absent, or if that is lower"
    )
    emergency_v_max_pu: PositiveFloat | None = None
    unbalance_max: PositiveFloat | None = Field(
        None, description="Negative- over positive-sequence voltage, where there are three phases"
    )
    grounded: bool = Field(True, description="If false, voltages are judged line to line")
    neutral: bool = Field(
        False, description="It has a neutral conductor of its own, to which voltages are judged"
    )
    earthing_ohm: tuple[NonNegativeFloat, float] | None = Field(
        None, description="Resistance and reactance from its neutral to ground"
    )
    xy: tuple[float, float] | None = Field(None, description="Or longitude and latitude")
    microgrid: Id | None = None

    @model_validator(mode="after")
    def _ordered_limits(self) -> Self:
        check_range(self, "v_min_pu", "v_max_pu")
        if self.earthing_ohm is not None and not self.neutral:
            raise ValueError("earthing_ohm needs a neutral")
        return self


class Admittance(FileModel):
    """Amperes into a branch for volts to ground: the from bus's conductors, then the to bus's."""

    to_phases: Phases = Field(description="The branch's own `phases` are those at its from bus")
    g_s: Matrix
    b_s: Matrix


class Branch(Part):
    """A pi section behind an ideal transformer at the from end, or else an `admittance`."""

    from_bus: Id
    to_bus: Id
    r_ohm: Matrix = Field((), description="Series resistance, referred to the to bus")
    x_ohm: Matrix = Field((), description="Series reactance, referred to the to bus")
    b_us: Matrix | None = Field(None, description="Total charging susceptance, microsiemens")
    tap: PositiveFloat = Field(1.0, description="Off-nominal ratio: 1 is the ratio of base_kv")
    tap_min: PositiveFloat | None = Field(None, description="With tap_max, frees the tap")
    tap_max: PositiveFloat | None = None
    shift_deg: float = 0.0
    angle_min_deg: float | None = Field(None, description="Of the from bus, less the to bus's")
    angle_max_deg: float | None = None
    admittance: Admittance | None = None
    rating_kva: PositiveFloat | None = Field(None, description="For all phases together")
    rating_a: PositiveFloat | None = Field(None, description="Referred to the to bus")
    emergency_kva: PositiveFloat | None = Field(
        None, description="For restoration. `rating_kva` if absent, or if that is higher"
    )
    emergency_a: PositiveFloat | None = Field(None, description="The same for `rating_a`")
    winding_shares: tuple[PositiveFloat, ...] | None = Field(
        None,
        description="A transformer is loaded by its currents: the share of `rating_kva` that each"
        " phase may carry at 1 pu, at the from end and then at the to end",
    )
    neutral: Literal["none", "from", "to", "both"] = Field(
        "none", description="The ends at which its matrices have the neutral, after the phases"
    )
    aliases: tuple[Id, ...] = Field((), description="Other ids, such as those of a bank's units")

    @property
    def to_phases(self) -> Phases:
        return self.admittance.to_phases if self.admittance else self.phases

    @property
    def conductors(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """At each end, in the order of its matrices."""
        return (
            (*self.phases, *[NEUTRAL] * (self.neutral in ("from", "both"))),
            (*self.to_phases, *[NEUTRAL] * (self.neutral in ("to", "both"))),
        )

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        check_range(self, "tap_min", "tap_max", both=True)
        check_range(self, "angle_min_deg", "angle_max_deg")
        phases = len(self.phases) + len(self.to_phases)
        check_sizes(phases, "phase end", winding_shares=self.winding_shares)
        count, to_count = map(len, self.conductors)
        if (given := self.admittance) is None:
            if count != to_count:
                raise ValueError("a neutral at only one end needs an admittance")
            what = "phase" if self.neutral == "none" else "conductor"
            check_sizes(count, what, r_ohm=self.r_ohm, x_ohm=self.x_ohm, b_us=self.b_us)
            return self
        if self.r_ohm or self.x_ohm or self.b_us or self.tap != 1 or self.shift_deg:
            raise ValueError("admittance takes the place of r_ohm, x_ohm, b_us, tap and shift_deg")
        check_distinct(given.to_phases)
        check_sizes(count + to_count, "conductor", g_s=given.g_s, b_s=given.b_s)
        return self


class Switch(FileModel):
    """Takes one branch out at both ends, or disconnects one load."""

    id: Id
    branch: Id | None = None
    load: Id | None = None
    closed: bool = True
    kind: Literal["breaker", "load_break", "fuse"] = Field(
        "load_break", description="A breaker (or recloser) has protection, and trips on a fault"
    )
    controller: Id | None = Field(None, description="The switch's own id unless given")
    controlled: bool = Field(True, description="If false it has no controller, and no plan uses it")
    fault_indicator: bool = Field(True, description="Whether it can report fault_seen")
    sync_check: bool = Field(False, description="Whether it may join two live systems")

    @model_validator(mode="after")
    def _one_target(self) -> Self:
        if (self.branch is None) == (self.load is None):
            raise ValueError("give exactly one of branch and load")
        return self


class AtBus(Part):
    """Something made of legs. Powers have one entry a leg."""

    bus: Id
    connection: Literal["wye", "delta"] = Field(
        "wye",
        description="Wye: a leg from each phase to ground. Delta: a leg from each phase to the"
        " next, or one leg across two phases, as on a split-phase secondary",
    )
    neutral: bool = Field(False, description="Its wye legs end at the bus's neutral, not at ground")
    p_kw: PerPhase | None = None
    q_kvar: PerPhase | None = None

    @property
    def legs(self) -> tuple[tuple[int, int], ...]:
        """The two conductors of each leg."""
        phases = self.phases
        if self.connection == "wye":
            return tuple((phase, NEUTRAL if self.neutral else GROUND) for phase in phases)
        following = (*phases[1:], phases[0]) if len(phases) == 3 else phases[1:]
        return tuple(zip(phases, following, strict=False))

    @property
    def total_kva(self) -> complex:
        return complex(sum(self.p_kw or ()), sum(self.q_kvar or ()))

    @model_validator(mode="after")
    def _one_entry_a_leg(self) -> Self:
        if not (count := len(self.legs)):
            raise ValueError("a delta connection needs two or three phases")
        what = "phase" if self.connection == "wye" else "leg"
        check_sizes(count, what, p_kw=self.p_kw, q_kvar=self.q_kvar)
        return self


class Response(FileModel):
    """How a load's power follows its voltage, in pu of its `rated_kv`, as in OpenDSS."""

    model: Literal["power", "current", "impedance", "exponential", "zip"] = "power"
    exponents: tuple[float, float] | None = Field(None, description="Of voltage, for kW and kvar")
    zip_p: tuple[float, float, float] | None = Field(
        None, description="The shares of kW at constant impedance, current and power"
    )
    zip_q: tuple[float, float, float] | None = Field(None, description="The same for kvar")
    v_max_pu: PositiveFloat = Field(1.05, description="Above this it is an impedance")
    v_min_pu: NonNegativeFloat = Field(0.95, description="Below this it tends to an impedance")
    v_low_pu: NonNegativeFloat = Field(0.5, description="Below this it is its nominal impedance")
    v_cut_pu: NonNegativeFloat = Field(0.0, description="Below this it drops out")

    @model_validator(mode="after")
    def _fields_of_its_model(self) -> Self:
        for name, model in (("exponents", "exponential"), ("zip_p", "zip"), ("zip_q", "zip")):
            if (getattr(self, name) is None) == (self.model == model):
                raise ValueError(f"give {name} with the model {model!r}, and with no other")
        return self


class Load(AtBus):
    """A negative `p_kw` is net generation, and never counts as load served."""

    p_kw: PerPhase
    priority: NonNegativeFloat = Field(1.0, description="The weight of each kW served")
    rated_kv: PositiveFloat | None = Field(None, description="Across a leg; the bus's by default")
    response: Response | None = Field(None, description="Constant power at any voltage if absent")
    uncertainty: Uncertainty | None = None
    min_kw: NonNegativeFloat | None = Field(None, description="It can be curtailed down to this")


class Shunt(AtBus):
    """Constant impedance, as power drawn at 1 pu. A capacitor has a negative `q_kvar`."""

    q_min_kvar: float | None = Field(None, description="With q_max_kvar, makes it a compensator")
    q_max_kvar: float | None = None
    control: CapacitorControl | None = Field(None, description="Makes it a switched capacitor")
    closed: bool = Field(True, description="Only one with a `control` can be off")

    @model_validator(mode="after")
    def _ordered_limits(self) -> Self:
        check_range(self, "q_min_kvar", "q_max_kvar", both=True)
        if not self.closed and self.control is None:
            raise ValueError("closed = false needs a control, which may have no settings")
        return self


class Source(AtBus):
    """The grid holds `v_pu` behind its impedance. A generator injects while its bus is live."""

    kind: Literal["grid", "generator"] = "grid"
    v_pu: PositiveFloat = 1.0
    angle_deg: float = Field(0.0, description="Of phase 1. Phases 2 and 3 lag by 120 and 240")
    phasors: tuple[tuple[PositiveFloat, float], ...] | None = Field(
        None, description="For an unbalanced grid: each phase's multiple of v_pu, and its degrees"
    )
    r_ohm: Matrix | None = None
    x_ohm: Matrix | None = None
    technology: Literal["fuel", "pv", "storage", "other"] = "other"
    grid_forming: bool = Field(False, description="Whether it can be an island's reference")
    rating_kw: NonNegativeFloat | None = None
    rating_kva: NonNegativeFloat | None = None
    energy_kwh: NonNegativeFloat | None = Field(None, description="Usable now")
    capacity_kwh: NonNegativeFloat | None = Field(None, description="What a `soc` of 1 stands for")
    step_kw: PositiveFloat | None = Field(None, description="The most load that it takes at once")
    cost: Curve | None = Field(None, description="Of fuel, in any one currency")
    emission: Curve | None = Field(None, description="In any one unit of mass")
    p_min_kw: float | None = Field(None, description="The least that a dispatch asks for")
    p_max_kw: float | None = Field(None, description="The most. Ratings hold as well")
    q_min_kvar: float | None = None
    q_max_kvar: float | None = None
    ramp_kw_per_min: PositiveFloat | None = Field(None, description="Of its set-point, up or down")
    controls_voltage: bool = Field(
        False, description="An optimal power flow chooses the voltage that it holds, as at a PV bus"
    )
    rated_kv: PositiveFloat | None = Field(None, description="Across a leg; the bus's by default")
    response: Response | None = Field(None, description="Constant power at any voltage if absent")
    holds_voltage: bool = Field(
        False,
        description="While on the grid, a generator holds `v_pu` with any reactive power from"
        " `q_min_kvar` to `q_max_kvar`",
    )
    uncertainty: Uncertainty | None = None
    controller: Id | None = Field(None, description="The source's own id unless given")
    microgrid: Id | None = None

    @model_validator(mode="after")
    def _grid_fields(self) -> Self:
        check_range(self, "p_min_kw", "p_max_kw")
        check_range(self, "q_min_kvar", "q_max_kvar")
        check_sizes(len(self.phases), "phase", r_ohm=self.r_ohm, x_ohm=self.x_ohm)
        if self.phasors is not None and len(self.phasors) != len(self.phases):
            raise ValueError("phasors must have one entry for each phase")
        if self.kind != "grid" and (self.r_ohm or self.x_ohm or self.phasors):
            raise ValueError("only a grid source has r_ohm, x_ohm or phasors")
        if self.kind == "grid" and self.connection != "wye":
            raise ValueError("a grid source is connected in wye")
        if self.kind == "grid" and self.neutral:
            raise ValueError("a grid source's star point is at ground: earth the bus's neutral")
        return self
