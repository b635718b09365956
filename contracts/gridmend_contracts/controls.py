"""The settings of devices that move by themselves: regulators, tap changers and capacitors."""

from typing import Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from gridmend_contracts.elements import Id
from gridmend_contracts.files import FileModel
from gridmend_contracts.phases import Matrix, Phases, check_distinct, check_range

Side = Literal["from", "to"]


class Sensing(FileModel):
    """Where and how a regulator or a capacitor control reads voltage, in pu of the bus's base."""

    phases: Phases | None = Field(
        None, description="The phases that are read. By default, the device's first phase"
    )
    line_to_line: bool = Field(
        False,
        description="If true, the control reads from each of these phases to the next, or across"
        " just two, in pu of the line-to-line base",
    )
    choose: Literal["mean", "highest", "lowest"] = Field(
        "mean", description="How the voltages of several phases are combined"
    )
    bus: Id | None = Field(
        None,
        description="A remote bus to read, in place of the device's own. A regulator then has no"
        " line-drop compensation and does not reverse",
    )


class Target(FileModel):
    """The voltage that a regulator holds, with its band and its line-drop compensation."""

    v_pu: PositiveFloat = Field(1.0, description="The voltage that the regulator holds")
    band_pu: PositiveFloat = Field(
        2 / 120, description="The whole width of the band. Half lies on each side of `v_pu`"
    )
    r_ohm: float = Field(
        0.0, description="The resistance for line-drop compensation, in primary ohms"
    )
    x_ohm: float = Field(
        0.0, description="The reactance for line-drop compensation, in primary ohms"
    )
    z_ohm: float = Field(
        0.0,
        description="Compensation that uses only the size of the current, in place of `r_ohm` and"
        " `x_ohm`",
    )


class Reverse(Target):
    """The settings that a regulator changes to while power flows backwards through it."""

    mode: Literal["regulate", "neutral", "cogeneration"] = Field(
        "regulate",
        description="`regulate` holds the other side at this target. `cogeneration` holds the same"
        " side at this target. `neutral` goes to tap 0",
    )
    threshold_kw: NonNegativeFloat = Field(
        100.0, description="The reverse flow above which these settings take over"
    )
    delay_s: NonNegativeFloat = Field(
        60.0, description="How long the reverse flow must last before they do"
    )


class Unit(FileModel):
    """One transformer's share of its branch's `admittance`, as matrices of the same shape."""

    g_s: Matrix = Field(description="The conductance matrix, in siemens")
    b_s: Matrix = Field(description="The susceptance matrix, in siemens")


class Regulator(Target):
    """A voltage regulator or load tap changer on a branch.

    The tapped winding has `ratio + tap * step_pu` times its nominal turns.
    """

    id: Id = Field(description="The regulator's id")
    branch: Id = Field(description="The branch that has the taps")
    phases: Phases = Field(
        (1,), description="The phases whose taps move together, as numbered at `tap_side`"
    )
    side: Side = Field("to", description="The end of the branch whose voltage is regulated")
    tap_side: Side | None = Field(
        None, description="The end of the branch that has the taps. By default, `side`"
    )
    unit: Unit | None = Field(
        None,
        description="The regulator's own transformer. This is needed where several transformers"
        " share a conductor, as in an open delta",
    )
    tap: int = Field(
        0, description="The starting tap. The branch's own figures are those at this tap"
    )
    tap_min: int = Field(-16, ge=-1000, description="The lowest tap")
    tap_max: int = Field(16, le=1000, description="The highest tap")
    step_pu: float = Field(
        0.00625,
        description="The change in turns for one tap. It is negative where a higher tap has fewer"
        " turns",
    )
    ratio: PositiveFloat = Field(
        1.0, description="The turns at tap 0, as a multiple of the nominal turns"
    )
    sensing: Sensing = Field(Sensing(), description="Which voltage the regulator reads")
    v_limit_pu: PositiveFloat | None = Field(
        None,
        description="First-house protection: the regulator taps down when its own terminal is above"
        " this voltage, whatever its target",
    )
    reverse: Reverse | None = Field(
        None,
        description="The settings for reverse power flow. Without them the regulator ignores the"
        " direction of flow",
    )
    delay_s: NonNegativeFloat = Field(
        15.0, description="How long the voltage must be out of band before the first tap change"
    )
    tap_delay_s: NonNegativeFloat = Field(
        2.0, description="The time between one tap change and the next"
    )
    auto: bool = Field(True, description="If false, the regulator stays on its tap")
    controller: Id | None = Field(
        None, description="The controller that reports the tap. By default, the regulator's own id"
    )

    @model_validator(mode="after")
    def _possible_taps(self) -> Self:
        check_distinct(self.phases)
        check_range(self, "tap_min", "tap")
        check_range(self, "tap", "tap_max")
        if not self.step_pu:
            raise ValueError("step_pu must not be 0")
        if min(self.ratio + tap * self.step_pu for tap in (self.tap_min, self.tap_max)) <= 0:
            raise ValueError("step_pu is too large: the last tap would leave no turns")
        return self


class CapacitorControl(FileModel):
    """The control that switches a capacitor by voltage, kvar or current.

    Give thresholds in pairs, one for on and one for off. Voltage thresholds override those in kvar
    or amperes. With no thresholds, the capacitor moves only when telemetry says so.
    """

    on_below_pu: NonNegativeFloat | None = Field(
        None, description="The capacitor switches on below this voltage"
    )
    off_above_pu: PositiveFloat | None = Field(
        None, description="The capacitor switches off above this voltage"
    )
    on_above_kvar: float | None = Field(
        None, description="The capacitor switches on above this reactive flow into `branch`"
    )
    off_below_kvar: float | None = Field(
        None, description="The capacitor switches off below this reactive flow"
    )
    on_above_a: NonNegativeFloat | None = Field(
        None,
        description="The capacitor switches on above this current in `branch`, in primary amperes",
    )
    off_below_a: NonNegativeFloat | None = Field(
        None, description="The capacitor switches off below this current"
    )
    branch: Id | None = Field(None, description="The branch in which kvar or current is read")
    side: Side = Field(
        "from", description="The end of `branch` at which the flow and the voltage are read"
    )
    phases: Phases | None = Field(
        None,
        description="The phases whose kvar is summed, or whose current is read. By default, the"
        " shunt's phases",
    )
    choose: Literal["mean", "highest", "lowest"] = Field(
        "mean", description="How the currents of several phases are combined"
    )
    sensing: Sensing = Field(
        Sensing(),
        description="Which voltage the control reads. With no `branch`, it reads at the capacitor's"
        " bus",
    )
    on_delay_s: NonNegativeFloat = Field(15.0, description="The delay before switching on")
    off_delay_s: NonNegativeFloat = Field(15.0, description="The delay before switching off")
    dead_time_s: NonNegativeFloat = Field(
        300.0,
        description="The time that the capacitor needs to discharge before it may close again",
    )
    auto: bool = Field(True, description="If false, the capacitor stays as it is")
    controller: Id | None = Field(
        None, description="The controller that reports the position. By default, the shunt's own id"
    )

    @property
    def has_settings(self) -> bool:
        return (self.on_below_pu, self.on_above_kvar, self.on_above_a) != (None,) * 3

    @model_validator(mode="after")
    def _whole_settings(self) -> Self:
        check_range(self, "on_below_pu", "off_above_pu", both=True)
        check_range(self, "off_below_kvar", "on_above_kvar", both=True)
        check_range(self, "off_below_a", "on_above_a", both=True)
        by_kvar, by_current = self.on_above_kvar is not None, self.on_above_a is not None
        if by_kvar and by_current:
            raise ValueError("give settings in kvar or in amperes, and not both")
        if (by_kvar or by_current) and self.branch is None:
            raise ValueError("settings in kvar or amperes need the branch that is read")
        return self
