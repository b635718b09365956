"""The network file.

Quantities are given for each phase. A balanced network is the one-phase case: everything is on
phase 1, which carries the three-phase total power through the positive-sequence impedance.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, NonNegativeFloat, model_validator

from gridmend_contracts.controls import Regulator, Sensing
from gridmend_contracts.elements import split_element
from gridmend_contracts.files import FileModel
from gridmend_contracts.parts import Branch, Bus, Load, Part, Shunt, Source, Switch
from gridmend_contracts.phases import NEUTRAL, check_sizes

# A balanced network may not have these fields, because its power flow would silently ignore them.
_UNBALANCED_ONLY = {
    "buses": ("neutral",),
    "branches": ("admittance",),
    "loads": ("response",),
    "sources": ("r_ohm", "x_ohm", "phasors", "response"),
}

# Text with any lone surrogate replaced. A file's name or a JSON escape can hold one, and it could
# not be written out again.
_Text = Annotated[str, AfterValidator(lambda text: text.encode(errors="replace").decode())]


class Network(FileModel):
    """A distribution network in gridmend's own format.

    Each id is a case-sensitive string of 1 to 200 characters, with no control character, and is
    unique within its list.
    """

    format: Literal["gridmend-network"] = Field(
        "gridmend-network", description="Identifies the kind of file"
    )
    version: Literal[1] = Field(1, description="The version of the file format")
    name: _Text = Field("", description="A name for the network")
    credit: _Text = Field("", description="Where the figures come from")
    notes: tuple[_Text, ...] = Field(
        (),
        description="What could not be represented when the network was read from another format",
    )
    objective: Literal["weighted_kw", "weighted_count"] = Field(
        "weighted_kw",
        description="Whether a load's priority weighs each of its kW, or the load as a whole",
    )
    reserve: float = Field(
        0.0, ge=0, lt=1, description="The fraction of an island's capacity that is kept spare"
    )
    endurance_h: NonNegativeFloat = Field(
        0.0, description="How many hours an island's fuel and storage must last"
    )
    uncertainty_budget: NonNegativeFloat | None = Field(
        None,
        description="How many loads and sources may be at an end of their range at once. By"
        " default, all of them",
    )
    single_phase: bool = Field(
        False,
        description="If true, phase 1 is one real conductor even though no bus has another, and the"
        " network is not taken as balanced",
    )
    # `fail_fast` stops at the first mistake. Only that one is reported, and collecting every
    # mistake in a large file could fill the memory.
    buses: tuple[Bus, ...] = Field(min_length=1, fail_fast=True, description="The buses")
    branches: tuple[Branch, ...] = Field(
        (), fail_fast=True, description="The lines, cables and transformers"
    )
    switches: tuple[Switch, ...] = Field(
        (), fail_fast=True, description="The breakers, switches and fuses"
    )
    loads: tuple[Load, ...] = Field((), fail_fast=True, description="The loads")
    shunts: tuple[Shunt, ...] = Field((), fail_fast=True, description="The capacitors and reactors")
    sources: tuple[Source, ...] = Field(
        (), fail_fast=True, description="The grid supplies and the DER"
    )
    regulators: tuple[Regulator, ...] = Field(
        (), fail_fast=True, description="The voltage regulators and load tap changers"
    )

    @property
    def balanced(self) -> bool:
        """True if the network is modelled as one phase that stands for all three."""
        return not self.single_phase and all(bus.phases == (1,) for bus in self.buses)

    @property
    def generators(self) -> list[Source]:
        return [source for source in self.sources if source.kind == "generator"]

    @property
    def capacitors(self) -> list[Shunt]:
        """The shunts that can be switched."""
        return [shunt for shunt in self.shunts if shunt.control]

    def ids(self) -> dict[str, list[str]]:
        """Returns the ids of each kind of part, in the file's order."""
        return {
            "bus": [part.id for part in self.buses],
            "branch": [part.id for part in self.branches],
            "switch": [part.id for part in self.switches],
            "load": [part.id for part in self.loads],
            "shunt": [part.id for part in self.shunts],
            "source": [part.id for part in self.sources],
            "regulator": [part.id for part in self.regulators],
        }

    def has(self, element: str) -> bool:
        """Tells whether the element, given as `KIND:ID`, exists. A branch's alias counts."""
        kind, name = split_element(element)
        return name in self.ids()[kind] or (kind == "branch" and name in self._aliases())

    def _aliases(self) -> list[str]:
        return [alias for branch in self.branches for alias in branch.aliases]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for problem in (*self._repeats(), *self._loose_ends(), *self._out_of_place()):
            raise ValueError(problem)
        for problem in self._misplaced_controls():
            raise ValueError(problem)
        return self

    def _repeats(self) -> Iterator[str]:
        """Describes each id used twice, and each second switch or grid source in one place."""
        for kind, ids in self.ids().items():
            names = ids + self._aliases() if kind == "branch" else ids
            yield from (f"{kind} {name!r}: the id is used twice" for name in _repeated(names))
        switched = [
            f"branch {s.branch!r}" if s.branch else f"load {s.load!r}" for s in self.switches
        ]
        yield from (f"{target} has two switches" for target in _repeated(switched))
        fed = [source.bus for source in self.sources if source.kind == "grid"]
        yield from (f"bus {bus!r} has two grid sources" for bus in _repeated(fed))

    def _loose_ends(self) -> Iterator[str]:
        """Describes each connection to a bus, conductor, branch or load that it cannot have."""
        phases = {bus.id: {*bus.phases, *[NEUTRAL] * bus.neutral} for bus in self.buses}
        attached = (*self.loads, *self.shunts, *self.sources)
        ends: list[tuple[Part, str, tuple[int, ...]]] = [
            *((branch, branch.from_bus, branch.conductors[0]) for branch in self.branches),
            *((branch, branch.to_bus, branch.conductors[1]) for branch in self.branches),
            *((part, part.bus, (*part.phases, *[NEUTRAL] * part.neutral)) for part in attached),
        ]
        for part, bus, used in ends:
            if bus not in phases:
                yield f"{type(part).__name__.lower()} {part.id!r}: there is no bus {bus!r}"
            elif not phases[bus].issuperset(used):
                lack = (
                    "has no neutral" if {*used} - phases[bus] == {NEUTRAL} else "lacks its phases"
                )
                yield f"{type(part).__name__.lower()} {part.id!r}: bus {bus!r} {lack}"
        for branch in self.branches:
            if branch.from_bus == branch.to_bus:
                yield f"branch {branch.id!r}: both ends are at bus {branch.to_bus!r}"
        known = {kind: set(ids) for kind, ids in self.ids().items()}
        for switch in self.switches:
            kind, target = ("branch", switch.branch) if switch.branch else ("load", switch.load)
            if target not in known[kind]:
                yield f"switch {switch.id!r}: there is no {kind} {target!r}"

    def _misplaced_controls(self) -> Iterator[str]:
        """Describes each regulator or capacitor control that does not fit its branch or bus."""
        if not (self.regulators or self.capacitors):
            return
        buses = {bus.id: bus for bus in self.buses}
        branches = {branch.id: branch for branch in self.branches}
        moved: set[tuple[str, int]] = set()
        for regulator in self.regulators:
            name = f"regulator {regulator.id!r}"
            if (branch := branches.get(regulator.branch)) is None:
                yield f"{name}: there is no branch {regulator.branch!r}"
                continue
            tap_side = regulator.tap_side or regulator.side
            if not {*regulator.phases} <= {*_end(branch, tap_side)[1]}:
                yield f"{name}: branch {branch.id!r} lacks its phases"
            if regulator.unit and not branch.admittance:
                yield f"{name}: a unit is part of an admittance, which its branch lacks"
            elif regulator.unit:
                sizes = {f"{name}: unit.{key}": matrix for key, matrix in regulator.unit}
                check_sizes(sum(map(len, branch.conductors)), "conductor", **sizes)
            elif moved & (own := {(branch.id, phase) for phase in regulator.phases}):
                yield f"{name}: another regulator moves the same phase of branch {branch.id!r}"
            else:
                moved |= own
            at = _end(branch, regulator.side)[0]
            yield from _unreadable(name, regulator.sensing, buses, at)
        for shunt in self.capacitors:
            name, control, at = f"shunt {shunt.id!r}", shunt.control, shunt.bus
            assert control is not None
            if control.branch is not None:
                if (branch := branches.get(control.branch)) is None:
                    yield f"{name}: there is no branch {control.branch!r}"
                    continue
                at, phases = _end(branch, control.side)
                if not {*(control.phases or shunt.phases)} <= {*phases}:
                    yield f"{name}: branch {branch.id!r} lacks the phases that its control reads"
            yield from _unreadable(name, control.sensing, buses, at)

    def _out_of_place(self) -> Iterator[str]:
        """Describes each field of a balanced network that only an unbalanced one may have."""
        for group, fields in _UNBALANCED_ONLY.items() if self.balanced else ():
            for part in getattr(self, group):
                for field in fields:
                    if getattr(part, field) not in (None, False):
                        kind = type(part).__name__.lower()
                        yield f"{kind} {part.id!r}: a balanced network cannot have {field} here"


def _end(branch: Branch, side: str) -> tuple[str, tuple[int, ...]]:
    """Returns the bus and the phases at one end of a branch."""
    return (branch.from_bus, branch.phases) if side == "from" else (branch.to_bus, branch.to_phases)


def _unreadable(name: str, sensing: Sensing, buses: dict[str, Bus], at: str) -> Iterator[str]:
    """Describes why a control at bus `at` cannot read the voltage that it names, if it cannot."""
    if (bus := buses.get(sensing.bus or at)) is None:
        yield f"{name}: there is no bus {sensing.bus!r}"
    elif not {*(sensing.phases or ())} <= {*bus.phases}:
        yield f"{name}: bus {bus.id!r} lacks the phases that it reads"
    elif sensing.line_to_line and len(bus.phases) < 2:
        yield f"{name}: bus {bus.id!r} has no two phases to read across"


def _repeated(names: list[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1]
