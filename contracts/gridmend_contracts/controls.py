"""The controls that move by themselves: regulators, tap changers and switched capacitors."""

from typing import Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from gridmend_contracts.elements import Id
from gridmend_contracts.files import FileModel
from gridmend_contracts.phases import Matrix, Phases, check_distinct, check_range

Side = Literal["from", "to"]


class Sensing(FileModel):
    """The voltage that a control reads, in pu of its bus's base."""

    phases: Phases | None = Field(None, description="Those that it reads. The first if absent")
    line_to_line: bool = Field(
        False, description="It reads from each of those phases to the next, or across just two"
    )
    choose: Literal["mean", "highest", "lowest"] = Field(
        "mean", description="Where it reads several"
    )
    bus: Id | None = Field(None, description="Where it reads, if that is not at the device")


class Target(FileModel):
    """The voltage that a regulator holds."""

    v_pu: PositiveFloat = 1.0
    band_pu: PositiveFloat = Field(2 / 120, description="The whole width: half lies on each side")
    r_ohm: float = Field(0.0, description="Line-drop compensation, in ohms of the primary")
    x_ohm: float = 0.0
    z_ohm: float = Field(0.0, description="Compensation by size alone, in place of the other two")


class Reverse(Target):
    """What a regulator does while power flows in at its regulated side."""

    mode: Literal["regulate", "neutral", "cogeneration"] = Field(
        "regulate",
        description="It holds this target at its other side, goes to tap 0, or holds this target"
        " at the same side",
    )
    threshold_kw: NonNegativeFloat = Field(100.0, description="The flow that changes its mode")
    delay_s: NonNegativeFloat = 60.0


class Unit(FileModel):
    """One transformer's part of its branch's `admittance`, in the same shape."""

    g_s: Matrix
    b_s: Matrix


class Regulator(Target):
    """A tap changer on a branch. Its winding has `ratio + tap * step_pu` of its nominal turns."""

    id: Id
    branch: Id
    phases: Phases = Field((1,), description="Those that it moves together, at its `tap_side`")
    side: Side = Field("to", description="The end of the branch whose voltage it holds")
    tap_side: Side | None = Field(None, description="The end with the taps. `side` if absent")
    unit: Unit | None = Field(
        None,
        description="Where it moves only one of several transformers that share conductors, as in"
        " an open delta",
    )
    tap: int = Field(0, description="The position that the branch's own figures are for")
    tap_min: int = Field(-16, ge=-1000)
    tap_max: int = Field(16, le=1000)
    step_pu: float = Field(0.00625, description="Negative where a higher tap has fewer turns")
    ratio: PositiveFloat = Field(1.0, description="At tap 0")
    sensing: Sensing = Sensing()
    v_limit_pu: PositiveFloat | None = Field(
        None, description="It lowers above this, at its own terminal, whatever its target"
    )
    reverse: Reverse | None = Field(None, description="If absent, it never notices reverse flow")
    delay_s: NonNegativeFloat = Field(15.0, description="Out of band, before the first tap")
    tap_delay_s: NonNegativeFloat = Field(2.0, description="Between taps")
    auto: bool = Field(True, description="If false it stays on its tap")
    controller: Id | None = Field(None, description="The regulator's own id unless given")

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
    """Switches a shunt. Voltage overrides kvar or current. With no setting it is moved by hand."""

    on_below_pu: NonNegativeFloat | None = None
    off_above_pu: PositiveFloat | None = None
    on_above_kvar: float | None = None
    off_below_kvar: float | None = None
    on_above_a: NonNegativeFloat | None = None
    off_below_a: NonNegativeFloat | None = None
    branch: Id | None = Field(None, description="Where kvar or current is read, into the branch")
    side: Side = Field("from", description="The end of that branch. Voltage is read there too")
    phases: Phases | None = Field(
        None, description="Whose kvar is summed, or whose current is read. The shunt's if absent"
    )
    choose: Literal["mean", "highest", "lowest"] = Field("mean", description="Among the currents")
    sensing: Sensing = Sensing()
    on_delay_s: NonNegativeFloat = 15.0
    off_delay_s: NonNegativeFloat = 15.0
    dead_time_s: NonNegativeFloat = Field(300.0, description="To discharge, before it closes again")
    auto: bool = Field(True, description="If false it stays as it is")
    controller: Id | None = Field(None, description="The shunt's own id unless given")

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
