"""The overlay file: changes and additions to a network, by id.

Each kind's fields are derived from its part, so a field that a part gains is at once in overlays.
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
    """One complaint for a field with two forms, where pydantic would make one for each."""

    def check(value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        try:
            return handler(value)
        except ValidationError:
            raise ValueError(f"expected {forms}") from None

    return WrapValidator(check)


_Power = Annotated[
    float | PerPhase,
    _expecting("a number, or a list of one for each phase"),
    Field(description="A total, shared evenly, or one entry a leg"),
]
_Matrix = Annotated[
    float | Matrix,
    _expecting("a number, or a matrix with a row for each phase"),
    Field(description="One number for each phase alike, with no coupling, or a matrix"),
]
_SHORT_FORMS: dict[str, Any] = dict.fromkeys(POWERS, _Power) | dict.fromkeys(MATRICES, _Matrix)


def _changes_to(part: type[FileModel], short_forms: dict[str, Any] = _SHORT_FORMS) -> Any:
    """A model with the part's fields, all optional. Only those that were set have a meaning."""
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
    fields["unset"] = tuple[optional, ...], Field((), description="Fields to put back to default")
    return create_model(f"{part.__name__}Fields", __base__=FileModel, **fields)


class BusChange(_changes_to(Bus)):  # type: ignore[misc]
    """A new bus needs `base_kv`."""


class BranchChange(_changes_to(Branch)):  # type: ignore[misc]
    """A new branch needs `from_bus`, `to_bus`, and `r_ohm` with `x_ohm` or else `admittance`."""

    switch: bool = Field(False, description="Gives it a switch of the same id, if it has none")


class SwitchChange(_changes_to(Switch)):  # type: ignore[misc]
    """A new switch needs `branch` or `load`."""


class LoadChange(_changes_to(Load)):  # type: ignore[misc]
    """A new load needs `bus` and `p_kw`."""

    switch: bool = Field(False, description="Gives it a switch of the same id, if it has none")


class ShuntChange(_changes_to(Shunt)):  # type: ignore[misc]
    """A new shunt needs `bus`."""


class SourceChange(_changes_to(Source)):  # type: ignore[misc]
    """A new source needs `bus`, and is a generator unless `kind` says otherwise."""


class RegulatorChange(_changes_to(Regulator, {})):  # type: ignore[misc]
    """A new regulator needs `branch`, and moves all its phases unless `phases` says otherwise."""


class Defaults(FileModel):
    """For every element of a kind. These outrank the network, and an entry by id outranks them."""

    buses: BusChange | None = None
    branches: BranchChange | None = None
    switches: SwitchChange | None = None
    loads: LoadChange | None = None
    shunts: ShuntChange | None = None
    sources: SourceChange | None = None
    regulators: RegulatorChange | None = None


class Overlay(FileModel):
    """What is not given stays as the network has it."""

    format: Literal["gridmend-overlay"] = "gridmend-overlay"
    version: Literal[1] = 1
    name: str | None = None
    objective: Literal["weighted_kw", "weighted_count"] | None = None
    reserve: float | None = Field(None, ge=0, lt=1)
    endurance_h: NonNegativeFloat | None = None
    uncertainty_budget: NonNegativeFloat | None = None
    defaults: Defaults = Field(default_factory=Defaults)
    buses: dict[Id, BusChange] = Field(default_factory=dict)
    branches: dict[Id, BranchChange] = Field(default_factory=dict)
    switches: dict[Id, SwitchChange] = Field(default_factory=dict)
    loads: dict[Id, LoadChange] = Field(default_factory=dict)
    shunts: dict[Id, ShuntChange] = Field(default_factory=dict)
    sources: dict[Id, SourceChange] = Field(default_factory=dict)
    regulators: dict[Id, RegulatorChange] = Field(default_factory=dict)
