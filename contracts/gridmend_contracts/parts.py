"""The parts of a network: buses, branches, switches, loads, shunts and sources."""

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
from gridmend_contracts.protection import SettingGroup
from gridmend_contracts.uncertainty import Uncertainty

NO_VOLTAGE_LIMITS = {"v_min_pu": 0.0, "v_max_pu": 10.0}
"""The limits that mark a bus as internal to a model, such as a transformer's star point."""


class Part(FileModel):
    """The base of every part that has an id and phases."""

    id: Id = Field(description="The id, which is unique among parts of this kind")
    phases: Phases = Field(
        (1,), description="The part's phases. Its lists and matrices follow this order"
    )

    @model_validator(mode="after")
    def _distinct_phases(self) -> Self:
        check_distinct(self.phases)
        return self


class Bus(Part):
    """A node of the network, with its voltage limits. The limits hold for each phase."""

    base_kv: PositiveFloat = Field(description="The line-to-line base voltage")
    v_min_pu: NonNegativeFloat = Field(0.9, description="The lowest normal voltage")
    v_max_pu: PositiveFloat = Field(1.05, description="The highest normal voltage")
    emergency_v_min_pu: NonNegativeFloat | None = Field(
        None,
        description="The lowest voltage in restoration. `v_min_pu` applies if this is absent or"
        " tighter",
    )
    emergency_v_max_pu: PositiveFloat | None = Field(
        None,
        description="The highest voltage in restoration. `v_max_pu` applies if this is absent or"
        " tighter",
    )
    unbalance_max: PositiveFloat | None = Field(
        None,
        description="The limit on negative- over positive-sequence voltage, at a three-phase bus",
    )
    grounded: bool = Field(
        True, description="If false, voltages are judged and reported line to line"
    )
    neutral: bool = Field(
        False,
        description="If true, the bus has a neutral conductor, and voltages are judged and reported"
        " from phase to neutral",
    )
    earthing_ohm: tuple[NonNegativeFloat, float] | None = Field(
        None,
        description="The resistance and reactance from the neutral to ground. `[0, 0]` is solid"
        " grounding",
    )
    xy: tuple[float, float] | None = Field(
        None, description="The position on a map, as x and y or as longitude and latitude"
    )
    microgrid: Id | None = Field(
        None,
        description="The microgrid that the bus belongs to. This is only a label: plans pool"
        " sources across microgrids",
    )

    @model_validator(mode="after")
    def _ordered_limits(self) -> Self:
        check_range(self, "v_min_pu", "v_max_pu")
        if self.earthing_ohm is not None and not self.neutral:
            raise ValueError("earthing_ohm needs a neutral")
        return self


class Admittance(FileModel):
    """A branch's primitive admittance matrix, which gives its currents from its voltages.

    Voltages are to ground, and currents flow into the branch. Rows and columns list the from bus's
    conductors, and then the to bus's.
    """

    to_phases: Phases = Field(
        description="The phases at the to bus. The branch's own `phases` are those at the from bus"
    )
    g_s: Matrix = Field(description="The conductance matrix, in siemens")
    b_s: Matrix = Field(description="The susceptance matrix, in siemens")


class Branch(Part):
    """A line, cable or transformer between two buses.

    The model is a pi section behind an ideal transformer at the from end. Give `r_ohm` and `x_ohm`,
    or else an `admittance`. A branch with no switch is always in service, and one with no rating is
    never overloaded.
    """

    from_bus: Id = Field(description="The bus at the from end")
    to_bus: Id = Field(description="The bus at the to end")
    r_ohm: Matrix = Field((), description="The series resistance, referred to the to bus")
    x_ohm: Matrix = Field((), description="The series reactance, referred to the to bus")
    b_us: Matrix | None = Field(None, description="The total charging susceptance, in microsiemens")
    tap: PositiveFloat = Field(
        1.0,
        description="The off-nominal turns ratio. At 1 the ratio is that of the two buses'"
        " `base_kv`",
    )
    tap_min: PositiveFloat | None = Field(
        None,
        description="The lowest `tap` that an optimal dispatch may choose. It takes the tap as"
        " continuous",
    )
    tap_max: PositiveFloat | None = Field(
        None, description="The highest `tap` that an optimal dispatch may choose"
    )
    shift_deg: float = Field(
        0.0,
        description="The phase shift, on a balanced network. On an unbalanced one, a transformer's"
        " shift is in its `admittance`",
    )
    angle_min_deg: float | None = Field(
        None, description="For dispatch: the lowest value of the from bus's angle less the to bus's"
    )
    angle_max_deg: float | None = Field(
        None, description="For dispatch: the highest value of that angle difference"
    )
    admittance: Admittance | None = Field(
        None,
        description="On an unbalanced network: the whole model as one matrix, in place of `r_ohm`,"
        " `x_ohm`, `b_us`, `tap` and `shift_deg`",
    )
    rating_kva: PositiveFloat | None = Field(
        None, description="The normal rating, for all phases together"
    )
    rating_a: PositiveFloat | None = Field(
        None, description="The normal rating of each phase, referred to the to bus"
    )
    emergency_kva: PositiveFloat | None = Field(
        None,
        description="The rating in restoration. `rating_kva` applies if this is absent or tighter",
    )
    emergency_a: PositiveFloat | None = Field(
        None,
        description="The current rating in restoration. `rating_a` applies if this is absent or"
        " tighter",
    )
    winding_shares: tuple[PositiveFloat, ...] | None = Field(
        None,
        description="Makes a transformer's loading that of its most loaded winding and phase. Each"
        " entry is the share of `rating_kva` that one phase may carry at 1 pu. List the from end's"
        " phases, and then the to end's",
    )
    neutral: Literal["none", "from", "to", "both"] = Field(
        "none",
        description="The ends at which the matrices have the neutral, after the phases. A neutral"
        " at only one end needs an `admittance`",
    )
    aliases: tuple[Id, ...] = Field(
        (),
        description="Other ids that faults and measurements may use, such as those of a bank's"
        " units",
    )
    faults_per_year: NonNegativeFloat | None = Field(
        None, description="For reliability studies: how many permanent faults the branch has a year"
    )
    repair_h: PositiveFloat | None = Field(
        None, description="For reliability studies: the hours from a fault to its repair"
    )

    @property
    def to_phases(self) -> Phases:
        return self.admittance.to_phases if self.admittance else self.phases

    @property
    def conductors(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The conductors at the from end and at the to end, in the order of the matrices."""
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
    """A device that disconnects one branch at both ends, or one load. Give `branch` or `load`."""

    id: Id = Field(description="The id, which is unique among switches")
    branch: Id | None = Field(None, description="The branch that the switch disconnects")
    load: Id | None = Field(None, description="The load that the switch disconnects")
    closed: bool = Field(True, description="The normal position")
    kind: Literal["breaker", "load_break", "fuse"] = Field(
        "load_break",
        description="A `breaker` has protection, and trips on a fault. Use it for a recloser too",
    )
    controller: Id | None = Field(
        None,
        description="The controller that reports and operates the switch. By default, the switch's"
        " own id",
    )
    controlled: bool = Field(
        True,
        description="If false, the switch has no controller. Unless it is a fuse, it is then a"
        " manual switch, which only a crew can operate",
    )
    fault_indicator: bool = Field(True, description="Whether the switch can report `fault_seen`")
    sync_check: bool = Field(
        False,
        description="Whether the switch has a synchronism check, and so may join two live systems",
    )
    parallel_s: PositiveFloat | None = Field(
        None,
        description="Allows a brief parallel through this tie, for at most this many seconds."
        " Transfers then close before they open",
    )
    parallel_angle_deg: PositiveFloat = Field(
        10.0, description="The largest angle across the switch that closes such a parallel"
    )
    interrupt_a: PositiveFloat | None = Field(
        None, description="The most fault current that a breaker or a fuse can interrupt"
    )
    pickup_a: PositiveFloat | None = Field(
        None, description="The phase current above which a breaker trips, or a fuse melts"
    )
    ground_pickup_a: PositiveFloat | None = Field(
        None, description="The ground current above which a breaker trips"
    )
    setting_groups: tuple[SettingGroup, ...] = Field(
        (), max_length=2, description="A breaker's setting group for each direction of feed"
    )

    @property
    def is_manual(self) -> bool:
        return not self.controlled and self.kind != "fuse"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.branch is None) == (self.load is None):
            raise ValueError("give exactly one of branch and load")
        groups = self.setting_groups
        if len({each.feed for each in groups}) < len(groups):
            raise ValueError("setting_groups has two groups for one direction of feed")
        if len({each.group for each in groups}) < len(groups):
            raise ValueError("setting_groups has two groups with one number")
        return self


class AtBus(Part):
    """The base of the parts that connect to one bus: loads, shunts and sources.

    A leg is one element of a wye or a delta, between two conductors. Powers have an entry for each
    leg.
    """

    bus: Id = Field(description="The bus that the part connects to")
    connection: Literal["wye", "delta"] = Field(
        "wye",
        description="`wye` has a leg from each phase to ground. `delta` has a leg from each phase"
        " to the next, or one leg across two phases, as on a split-phase secondary",
    )
    neutral: bool = Field(
        False, description="If true, the wye legs end at the bus's neutral, and not at ground"
    )
    p_kw: PerPhase | None = Field(None, description="The active power of each leg")
    q_kvar: PerPhase | None = Field(None, description="The reactive power of each leg")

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
    """How the power of a load or a generator depends on its voltage, as in OpenDSS.

    Voltages are in pu of the part's `rated_kv`. Only an unbalanced network may have this.
    """

    model: Literal["power", "current", "impedance", "exponential", "zip"] = Field(
        "power",
        description="Constant `power`, `current` or `impedance`, or else `exponential` or `zip`",
    )
    exponents: tuple[float, float] | None = Field(
        None, description="For `exponential`: the exponents of voltage for kW and for kvar"
    )
    zip_p: tuple[float, float, float] | None = Field(
        None, description="For `zip`: the shares of kW at constant impedance, current and power"
    )
    zip_q: tuple[float, float, float] | None = Field(
        None, description="For `zip`: the shares of kvar at constant impedance, current and power"
    )
    v_max_pu: PositiveFloat = Field(
        1.05, description="Above this voltage the part acts as an impedance"
    )
    v_min_pu: NonNegativeFloat = Field(
        0.95, description="Below this voltage the part tends towards an impedance"
    )
    v_low_pu: NonNegativeFloat = Field(
        0.5, description="Below this voltage the part acts as its nominal impedance"
    )
    v_cut_pu: NonNegativeFloat = Field(0.0, description="Below this voltage the part drops out")

    @model_validator(mode="after")
    def _fields_of_its_model(self) -> Self:
        for name, model in (("exponents", "exponential"), ("zip_p", "zip"), ("zip_q", "zip")):
            if (getattr(self, name) is None) == (self.model == model):
                raise ValueError(f"give {name} with the model {model!r}, and with no other")
        return self


class Load(AtBus):
    """The demand at a bus. A negative `p_kw` is net generation, and never counts as load served."""

    p_kw: PerPhase = Field(description="The nominal active power of each leg")
    priority: NonNegativeFloat = Field(
        1.0,
        description="The weight that planning gives to the load. A higher one is restored first",
    )
    rated_kv: PositiveFloat | None = Field(
        None,
        description="The voltage across a leg at which the load draws its nominal power. By"
        " default, the bus's base",
    )
    response: Response | None = Field(
        None, description="How the power depends on voltage. By default it is constant"
    )
    uncertainty: Uncertainty | None = Field(None, description="The range of the load's power")
    min_kw: NonNegativeFloat | None = Field(
        None, description="Makes the load curtailable, down to this power"
    )
    customers: int = Field(1, ge=0, le=10**7, description="How many customers the load stands for")


class Shunt(AtBus):
    """A capacitor or reactor: a constant impedance, given as the power that it draws at 1 pu.

    A capacitor has a negative `q_kvar`.
    """

    q_min_kvar: float | None = Field(
        None,
        description="Makes the shunt a compensator: an optimal dispatch chooses what it draws at 1"
        " pu, from this value up",
    )
    q_max_kvar: float | None = Field(
        None, description="The most that a compensator may draw at 1 pu"
    )
    control: CapacitorControl | None = Field(
        None,
        description="Makes the shunt a switched capacitor. `q_kvar` is then what it draws while on",
    )
    closed: bool = Field(
        True, description="Whether the shunt is on. Only a shunt with a `control` can be off"
    )

    @model_validator(mode="after")
    def _ordered_limits(self) -> Self:
        check_range(self, "q_min_kvar", "q_max_kvar", both=True)
        if not self.closed and self.control is None:
            raise ValueError("closed = false needs a control, which may have no settings")
        return self


class Source(AtBus):
    """A grid supply or a generator (DER).

    A grid source holds `v_pu` behind its impedance. A generator injects `p_kw` and `q_kvar` while
    its bus is live.
    """

    kind: Literal["grid", "generator"] = Field(
        "grid", description="`grid` for a substation's supply, or `generator` for any DER"
    )
    v_pu: PositiveFloat = Field(1.0, description="The voltage that the source holds")
    angle_deg: float = Field(
        0.0, description="The angle of phase 1. Phases 2 and 3 lag it by 120 and 240 degrees"
    )
    phasors: tuple[tuple[PositiveFloat, float], ...] | None = Field(
        None,
        description="For an unbalanced grid supply: each phase's multiple of `v_pu`, and its angle"
        " in degrees",
    )
    r_ohm: Matrix | None = Field(
        None, description="The resistance of a grid source, on an unbalanced network"
    )
    x_ohm: Matrix | None = Field(
        None, description="The reactance of a grid source, on an unbalanced network"
    )
    technology: Literal["fuel", "pv", "storage", "other"] = Field(
        "other", description="What kind of generator this is"
    )
    grid_forming: bool = Field(
        False, description="Whether the source can black start an island and hold its voltage"
    )
    rating_kw: NonNegativeFloat | None = Field(
        None, description="The most active power that the source can give"
    )
    rating_kva: NonNegativeFloat | None = Field(
        None, description="The most apparent power that the source can give"
    )
    energy_kwh: NonNegativeFloat | None = Field(
        None, description="The charge or fuel that is usable now"
    )
    capacity_kwh: NonNegativeFloat | None = Field(
        None, description="The usable energy when full, which a `soc` of 1 stands for"
    )
    idle_kw: NonNegativeFloat = Field(
        0.0, description="For schedules: the fuel that the source burns while it runs, at no load"
    )
    efficiency: float = Field(
        1.0, gt=0, le=1, description="For schedules: a store's efficiency, in one direction"
    )
    charge_kw: NonNegativeFloat | None = Field(
        None,
        description="For schedules: the most power that a store can take in. By default, its"
        " `rating_kw`",
    )
    least_run_min: NonNegativeFloat = Field(
        0.0, description="For schedules: how long the source must run once it has started"
    )
    least_rest_min: NonNegativeFloat = Field(
        0.0, description="For schedules: how long the source must rest once it has stopped"
    )
    step_kw: PositiveFloat | None = Field(
        None, description="The largest load step that the source can take"
    )
    fault_mva: PositiveFloat | None = Field(
        None,
        description="The three-phase short-circuit power of a grid source that has no `r_ohm` or"
        " `x_ohm`. Only fault currents use it",
    )
    fault_pu: NonNegativeFloat | None = Field(
        None,
        description="The current that a generator gives into a fault at its terminals, as a"
        " multiple of its rated current",
    )
    cost: Curve | None = Field(
        None, description="For dispatch: the hourly cost, in a currency that all sources share"
    )
    emission: Curve | None = Field(
        None,
        description="For dispatch: the hourly emission, in a unit of mass that all sources share",
    )
    p_min_kw: float | None = Field(
        None, description="For dispatch: the least active power. For a generator it is 0 by default"
    )
    p_max_kw: float | None = Field(
        None, description="For dispatch: the most active power. The ratings hold as well"
    )
    q_min_kvar: float | None = Field(
        None, description="The least reactive power, for dispatch and for `holds_voltage`"
    )
    q_max_kvar: float | None = Field(
        None, description="The most reactive power, for dispatch and for `holds_voltage`"
    )
    ramp_kw_per_min: PositiveFloat | None = Field(
        None, description="For dispatch: how fast the set-point may move, up or down"
    )
    controls_voltage: bool = Field(
        False,
        description="If true, `pareto` chooses the source's voltage, as at a PV bus. Otherwise a"
        " grid source holds `v_pu`",
    )
    rated_kv: PositiveFloat | None = Field(
        None,
        description="The voltage across a leg at which the source gives its nominal power. By"
        " default, the bus's base",
    )
    response: Response | None = Field(
        None, description="How the power depends on voltage. By default it is constant"
    )
    holds_voltage: bool = Field(
        False,
        description="If true, a generator on the grid holds `v_pu`, with any reactive power from"
        " `q_min_kvar` to `q_max_kvar`",
    )
    uncertainty: Uncertainty | None = Field(None, description="The range of the source's power")
    controller: Id | None = Field(
        None,
        description="The controller that reports and operates the source. By default, the source's"
        " own id",
    )
    microgrid: Id | None = Field(
        None,
        description="The microgrid that the source belongs to. This is only a label: plans pool"
        " sources across microgrids",
    )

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
