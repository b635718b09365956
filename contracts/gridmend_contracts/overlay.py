"""The overlay file, which changes or adds a network's elements by id.

The model of each kind of entry is derived from the network's own model of that part. So a field
that is added to a part can be set in overlays with no change here.
"""

from typing import Annotated, Any, Literal

from pydantic import (
    Field,
    NonNegativeFloat,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    create_model,
)

from gridmend_contracts.controls import Regulator
from gridmend_contracts.elements import Id
from gridmend_contracts.files import FileModel
from gridmend_contracts.parts import Branch, Bus, Load, Shunt, Source, Switch
from gridmend_contracts.phases import Matrix, PerPhase

POWERS = ("p_kw", "q_kvar")
MATRICES = ("r_ohm", "x_ohm", "b_us")


def _expecting(forms: str) -> WrapValidator:
    """Makes a validator that gives one error for a field that has two forms.

    Without it, pydantic would give an error for each form.
    """

    def check(value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        try:
            return handler(value)
        except ValidationError:
            raise ValueError(f"expected {forms}") from None

    return WrapValidator(check)


_Power = Annotated[
    float | PerPhase,
    _expecting("a number, or a list of one for each phase"),
    Field(description="A total that the legs share evenly, or a list with an entry for each leg"),
]
_Matrix = Annotated[
    float | Matrix,
    _expecting("a number, or a matrix with a row for each phase"),
    Field(description="One number that holds for each phase, with no coupling, or a matrix"),
]
_SHORT_FORMS: dict[str, Any] = dict.fromkeys(POWERS, _Power) | dict.fromkeys(MATRICES, _Matrix)


def _changes_to(part: type[FileModel], short_forms: dict[str, Any] = _SHORT_FORMS) -> Any:
    """Builds a model that has all the part's fields as optional ones, and also `unset`.

    Only the fields that the overlay sets have a meaning, so their defaults are never used.
    """
    fields: dict[str, Any] = {
        name: (
            short_forms.get(name, field.rebuild_annotation()),
            Field(default_factory=lambda: None, description=field.description),
        )
        for name, field in part.model_fields.items()
        if name != "id"
    }
    optional: Any = Literal.__getitem__(
        tuple(name for name, field in part.model_fields.items() if not field.is_required())
    )
    fields["unset"] = tuple[optional, ...], Field((), description="Fields to reset to default")
    return create_model(f"{part.__name__}Fields", __base__=FileModel, **fields)


class BusChange(_changes_to(Bus)):  # type: ignore[misc]
    """Changes to a bus. A new bus needs `base_kv`."""


class BranchChange(_changes_to(Branch)):  # type: ignore[misc]
    """Changes to a branch.

    A new branch needs `from_bus`, `to_bus`, and either `r_ohm` with `x_ohm` or an `admittance`.
    """

    switch: bool = Field(
        False, description="Gives the branch a switch with the same id, if it has none"
    )


class SwitchChange(_changes_to(Switch)):  # type: ignore[misc]
    """Changes to a switch. A new switch needs `branch` or `load`."""


class LoadChange(_changes_to(Load)):  # type: ignore[misc]
    """Changes to a load. A new load needs `bus` and `p_kw`."""

    switch: bool = Field(
        False, description="Gives the load a switch with the same id, if it has none"
    )


class ShuntChange(_changes_to(Shunt)):  # type: ignore[misc]
    """Changes to a shunt. A new shunt needs `bus`."""


class SourceChange(_changes_to(Source)):  # type: ignore[misc]
    """Changes to a source. A new source needs `bus`, and is a generator by default."""


class RegulatorChange(_changes_to(Regulator, {})):  # type: ignore[misc]
    """Changes to a regulator. A new one needs `branch`, and by default moves all its phases."""


class Defaults(FileModel):
    """Fields to set on every element of a kind, new elements included.

    These override the network file, and an entry for one element overrides them.
    """

    buses: BusChange | None = Field(None, description="Fields for every bus")
    branches: BranchChange | None = Field(None, description="Fields for every branch")
    switches: SwitchChange | None = Field(None, description="Fields for every switch")
    loads: LoadChange | None = Field(None, description="Fields for every load")
    shunts: ShuntChange | None = Field(None, description="Fields for every shunt")
    sources: SourceChange | None = Field(None, description="Fields for every source")
    regulators: RegulatorChange | None = Field(None, description="Fields for every regulator")


class Overlay(FileModel):
    """Changes and additions to a network. Whatever is not given stays as the network has it.

    An entry whose id the network lacks adds an element. Any entry may also have `unset`, a list of
    fields to put back to their defaults. A load or a branch may have `switch = true`, which gives
    it a switch.
    """

    format: Literal["gridmend-overlay"] = Field(
        "gridmend-overlay", description="Identifies the kind of file"
    )
    version: Literal[1] = Field(1, description="The version of the file format")
    name: str | None = Field(None, description="Replaces the network's `name`")
    objective: Literal["weighted_kw", "weighted_count"] | None = Field(
        None, description="Replaces the network's `objective`"
    )
    reserve: float | None = Field(None, ge=0, lt=1, description="Replaces the network's `reserve`")
    endurance_h: NonNegativeFloat | None = Field(
        None, description="Replaces the network's `endurance_h`"
    )
    uncertainty_budget: NonNegativeFloat | None = Field(
        None, description="Replaces the network's `uncertainty_budget`"
    )
    defaults: Defaults = Field(
        default_factory=Defaults, description="Fields for every element of a kind"
    )
    buses: dict[Id, BusChange] = Field(
        default_factory=dict,
        description="A new bus needs `base_kv` and a branch to it. It has all the network's phases"
        " by default",
    )
    branches: dict[Id, BranchChange] = Field(
        default_factory=dict,
        description="A new branch needs `from_bus`, `to_bus`, and either `r_ohm` with `x_ohm` or an"
        " `admittance`. By default it has no switch, and the phases that its buses share",
    )
    switches: dict[Id, SwitchChange] = Field(
        default_factory=dict,
        description="A new switch needs `branch` or `load`. It is closed by default, so give a tie"
        " `closed = false`",
    )
    loads: dict[Id, LoadChange] = Field(
        default_factory=dict,
        description="A new load needs `bus` and `p_kw`. It has its bus's phases by default",
    )
    shunts: dict[Id, ShuntChange] = Field(
        default_factory=dict,
        description="A new shunt needs `bus`. It has its bus's phases by default",
    )
    sources: dict[Id, SourceChange] = Field(
        default_factory=dict,
        description="A new source needs `bus`. By default it is a generator with its bus's phases,"
        " so give a substation the `kind` `grid`",
    )
    regulators: dict[Id, RegulatorChange] = Field(
        default_factory=dict,
        description="A new regulator needs `branch`. By default it moves all the branch's phases"
        " together",
    )
