"""The options of `check` and `solve`, which the Python API and the command line share.

This module must stay quick to import, because every command loads it to parse its flags.
"""

from typing import Literal

from pydantic import (
    BaseModel,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    StrictBool,
    StrictInt,
    StrictStr,
)

from gridmend_contracts.chance import ChanceOptions
from gridmend_contracts.elements import Element, Id
from gridmend_contracts.files import FileModel
from gridmend_contracts.plan import LimitMode, MethodName, Objective, default_budget_s

Topology = Literal["radial", "meshed"]


class Case(BaseModel):
    """One outage to plan for: the faulted elements, and the switches that have tripped."""

    id: StrictStr | StrictInt = ""
    faults: tuple[Element, ...]
    tripped: tuple[Id, ...] = ()


class VoltageBand(FileModel):
    """The lowest and highest voltage in pu, which replace every bus's own limits if given."""

    v_min: PositiveFloat | None = None
    v_max: PositiveFloat | None = None


class SolveOptions(VoltageBand):
    """The options of one solve.

    Each field is both an argument of `gridmend.solve`, whose docstring describes it, and a
    command-line flag.
    """

    budget: PositiveFloat | None = None
    limits: LimitMode | None = None
    brief_v_max: PositiveFloat | None = None
    objective: Objective = "restore"
    topology: Topology | None = None
    method: MethodName = "auto"
    load_range: float | None = Field(None, ge=0, le=1)
    generation_range: float | None = Field(None, ge=0, le=1)
    uncertainty_budget: NonNegativeFloat | None = None
    chance: ChanceOptions = ChanceOptions()
    crews: StrictBool = False

    @property
    def budget_s(self) -> float:
        return self.budget or default_budget_s(self.method)

    @property
    def is_meshed(self) -> bool:
        """Whether the plan may close loops. If no topology is given, only "qc" may."""
        return self.topology == "meshed" if self.topology else self.method == "qc"
