"""The plain data that is copied out of the engine once OpenDSS has solved a model."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gridmend.network.jit import Complexes

Conductor = tuple[str, int]
"""A bus's name and one of its node numbers. Node 0 is ground, and nodes above 3 are neutrals."""


class Winding(NamedTuple):
    kv: float  # Line to line, or across the coil of a single-phase unit.
    kva: float
    delta: bool
    tap: float


class CapacitorStep(NamedTuple):
    """One step of a capacitor bank: whether it is on, and its admittance in siemens."""

    closed: bool
    y_s: Complexes


class Switchgear(NamedTuple):
    """The devices that can open an element: SwtControls, reclosers, relays and fuses."""

    kinds: frozenset[str]
    terminal: int
    locked: bool
    pickups_a: dict[str, float]  # As fields of a switch.


class WindingArm(NamedTuple):
    """Says which winding an element stands for, after a multi-winding transformer is split."""

    transformer: str
    winding: int  # From 0.
    terminal: int  # The element's own terminal that is at the winding's bus.


@dataclass(frozen=True, eq=False)
class Element:
    """One OpenDSS circuit element, such as a line, a transformer or a load.

    `kind` is its OpenDSS class. `facts` holds the properties of that class, which `facts.py` reads.
    """

    kind: str
    name: str
    conductors: tuple[Conductor, ...]  # Those of the first terminal, then the second, and so on.
    terminals: int
    phases: int
    closed: bool = True
    # The positions in `conductors` that are open while the other phases are closed.
    broken: frozenset[int] = frozenset()
    y_s: Complexes | None = None  # Primitive admittance, with every conductor closed.
    facts: dict[str, Any] = field(default_factory=dict)
    steps: tuple[CapacitorStep, ...] = ()  # Only a shunt capacitor has steps.
    open_terminals: frozenset[int] = frozenset()
    gear: Switchgear | None = None
    arm: WindingArm | None = None

    @property
    def windings(self) -> tuple[Winding, ...]:
        """A transformer's windings, one for each terminal. Other elements have none."""
        return tuple(self.facts.get("windings", ()))

    @property
    def width(self) -> int:
        """The number of conductors at each terminal."""
        return len(self.conductors) // self.terminals

    def bus_at(self, terminal: int) -> str:
        return self.conductors[terminal * self.width][0]

    def nodes_at(self, terminal: int) -> tuple[int, ...]:
        return tuple(node for _, node in self.conductors[terminal * self.width :][: self.width])

    def coil_kv(self, terminal: int) -> float:
        """Returns the rated voltage across one coil of the winding at a terminal."""
        winding = self.windings[terminal]
        return winding.kv / (math.sqrt(3) if self.phases > 1 and not winding.delta else 1)

    def coils_at(self, terminal: int) -> list[tuple[int, int]]:
        """Returns the two ends of each coil of a winding, as positions in `nodes_at`."""
        count = self.phases
        if count == 1 or not self.windings[terminal].delta:
            return [(at, count) for at in range(count)]
        return [(at, (at + self.facts["delta_turn"]) % 3) for at in range(count)]

    @property
    def buses(self) -> tuple[str, ...]:
        """The buses that the element connects to, without repeats.

        A connection to ground alone does not count.
        """
        return tuple(dict.fromkeys(bus for bus, node in self.conductors if node))

    def __str__(self) -> str:
        return f"{self.kind}.{self.name}"


class Control(NamedTuple):
    """An OpenDSS RegControl or CapControl."""

    kind: str
    name: str
    settings: dict[str, Any]  # The keys are OpenDSS's property names.

    def __str__(self) -> str:
        return f"{self.kind}.{self.name}"


class BusFacts(NamedTuple):
    base_kv: float  # Line to line. Zero if OpenDSS has none, or the bus is dead.
    xy: tuple[float, float] | None
    live_nodes: frozenset[int] = frozenset()  # The nodes that are at a phase's voltage.


@dataclass(frozen=True)
class SolvedModel:
    """Everything that gridmend takes from an OpenDSS model, after OpenDSS has solved it."""

    name: str
    buses: dict[str, BusFacts]
    voltage_bases_kv: tuple[float, ...]
    passive: tuple[Element, ...]  # Lines, transformers, reactors and capacitors.
    demands: tuple[Element, ...]  # Loads, generators, PV and storage.
    grids: tuple[Element, ...]
    controls: tuple[Control, ...]  # The RegControls and CapControls that are enabled.
    controls_act: bool
    limits_pu: dict[str, float]  # The voltage limits for every bus, by field name in `Bus`.
    notes: list[str]
    inner_buses: frozenset[str] = frozenset()  # The buses added inside split transformers.
