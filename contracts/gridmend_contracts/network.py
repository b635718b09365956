"""The network file.

Quantities are given for each phase. A balanced network is the one-phase case: everything is on
phase 1, which carries the three-phase total power through the positive-sequence impedance.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from gridmend_contracts.elements import Id, split_element
from gridmend_contracts.files import FileModel

Phases = Annotated[tuple[Literal[1, 2, 3], ...], Field(min_length=1, max_length=3)]
PerPhase = tuple[float, ...]
Matrix = tuple[tuple[float, ...], ...]


class _Phased(FileModel):
    id: Id
    phases: Phases = (1,)

    def _sized(self) -> dict[str, Sequence[object] | None]:
        """The fields that hold one entry a phase."""
        return {}

    @model_validator(mode="after")
    def _one_entry_a_phase(self) -> Self:
        count = len(self.phases)
        if len(set(self.phases)) != count:
            raise ValueError("a phase is listed twice")
        for name, values in self._sized().items():
            rows = [row for row in values or () if isinstance(row, tuple)]
            if values is not None and any(len(part) != count for part in (values, *rows)):
                raise ValueError(f"{name} must have one entry for each of {count} phase(s)")
        return self


class Bus(_Phased):
    base_kv: PositiveFloat = Field(description="Line to line")
    v_min_pu: NonNegativeFloat = 0.9
    v_max_pu: PositiveFloat = 1.05

    @model_validator(mode="after")
    def _ordered_limits(self) -> Self:
        if self.v_min_pu > self.v_max_pu:
            raise ValueError("v_min_pu is above v_max_pu")
        return self


class Branch(_Phased):
    """A pi section behind an ideal transformer at the from end, as in MATPOWER."""

    from_bus: Id
    to_bus: Id
    r_ohm: Matrix = Field(description="Series resistance, referred to the to bus")
    x_ohm: Matrix = Field(description="Series reactance, referred to the to bus")
    b_us: Matrix | None = Field(None, description="Total charging susceptance, microsiemens")
    tap: PositiveFloat = Field(1.0, description="Off-nominal ratio: 1 is the ratio of base_kv")
    shift_deg: float = 0.0
    rating_kva: PositiveFloat | None = None
    rating_a: PositiveFloat | None = Field(None, description="Referred to the to bus")

    def _sized(self) -> dict[str, Sequence[object] | None]:
        return {"r_ohm": self.r_ohm, "x_ohm": self.x_ohm, "b_us": self.b_us}


class Switch(FileModel):
    """Takes one branch out at both ends, or disconnects one load."""

    id: Id
    branch: Id | None = None
    load: Id | None = None
    closed: bool = True
    kind: Literal["breaker", "load_break"] = Field(
        "load_break", description="A breaker (or recloser) has protection, and trips on a fault"
    )
    controller: Id | None = Field(None, description="The switch's own id unless given")
    fault_indicator: bool = Field(True, description="Whether it can report fault_seen")

    @model_validator(mode="after")
    def _one_target(self) -> Self:
        if (self.branch is None) == (self.load is None):
            raise ValueError("give exactly one of branch and load")
        return self


class _AtBus(_Phased):
    bus: Id
    p_kw: PerPhase | None = None
    q_kvar: PerPhase | None = None

    def _sized(self) -> dict[str, Sequence[object] | None]:
        return {"p_kw": self.p_kw, "q_kvar": self.q_kvar}

    @property
    def total_kva(self) -> complex:
        return complex(sum(self.p_kw or ()), sum(self.q_kvar or ()))


class Load(_AtBus):
    """Constant power. A negative `p_kw` is net generation, and never counts as load served."""

    p_kw: PerPhase
    priority: NonNegativeFloat = Field(1.0, description="The weight of each kW served")


class Shunt(_AtBus):
    """Constant impedance, as power drawn at 1 pu. A capacitor has a negative `q_kvar`."""


class Source(_AtBus):
    """The grid holds its bus at `v_pu`. A generator injects its power while its bus is live."""

    kind: Literal["grid", "generator"] = "grid"
    v_pu: PositiveFloat = 1.0


class Network(FileModel):
    format: Literal["gridmend-network"] = "gridmend-network"
    version: Literal[1] = 1
    name: str = ""
    credit: str = Field("", description="Where the figures come from")
    buses: tuple[Bus, ...] = Field(min_length=1)
    branches: tuple[Branch, ...] = ()
    switches: tuple[Switch, ...] = ()
    loads: tuple[Load, ...] = ()
    shunts: tuple[Shunt, ...] = ()
    sources: tuple[Source, ...] = ()

    @property
    def balanced(self) -> bool:
        return all(bus.phases == (1,) for bus in self.buses)

    def ids(self) -> dict[str, list[str]]:
        """The ids of each kind of thing, in the file's order."""
        return {
            "bus": [part.id for part in self.buses],
            "branch": [part.id for part in self.branches],
            "switch": [part.id for part in self.switches],
            "load": [part.id for part in self.loads],
            "shunt": [part.id for part in self.shunts],
            "source": [part.id for part in self.sources],
        }

    def has(self, element: str) -> bool:
        kind, name = split_element(element)
        return name in self.ids()[kind]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for problem in (*self._repeats(), *self._loose_ends()):
            raise ValueError(problem)
        return self

    def _repeats(self) -> Iterator[str]:
        for kind, ids in self.ids().items():
            yield from (f"{kind} {name!r}: the id is used twice" for name in _repeated(ids))
        switched = [
            f"branch {s.branch!r}" if s.branch else f"load {s.load!r}" for s in self.switches
        ]
        yield from (f"{target} has two switches" for target in _repeated(switched))
        fed = [source.bus for source in self.sources if source.kind == "grid"]
        yield from (f"bus {bus!r} has two grid sources" for bus in _repeated(fed))

    def _loose_ends(self) -> Iterator[str]:
        phases = {bus.id: set(bus.phases) for bus in self.buses}
        ends: list[tuple[_Phased, str]] = [
            *((b, bus) for b in self.branches for bus in (b.from_bus, b.to_bus)),
            *((part, part.bus) for part in (*self.loads, *self.shunts, *self.sources)),
        ]
        for part, bus in ends:
            if bus not in phases:
                yield f"{type(part).__name__.lower()} {part.id!r}: there is no bus {bus!r}"
            elif not phases[bus].issuperset(part.phases):
                yield f"{type(part).__name__.lower()} {part.id!r}: bus {bus!r} lacks its phases"
        for branch in self.branches:
            if branch.from_bus == branch.to_bus:
                yield f"branch {branch.id!r}: both ends are at bus {branch.to_bus!r}"
        known = {kind: set(ids) for kind, ids in self.ids().items()}
        for switch in self.switches:
            kind, target = ("branch", switch.branch) if switch.branch else ("load", switch.load)
            if target not in known[kind]:
                yield f"switch {switch.id!r}: there is no {kind} {target!r}"


def _repeated(names: list[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1]
