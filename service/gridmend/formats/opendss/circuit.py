"""A solved OpenDSS circuit as plain data."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gridmend.network.jit import Complexes

Conductor = tuple[str, int]
"""A bus and a node of it. Node 0 is ground, and nodes above 3 are neutrals."""


class Winding(NamedTuple):
    kv: float  # Line to line, or across the coil of a single-phase unit.
    kva: float
    delta: bool
    tap: float


class Step(NamedTuple):
    """One step of a capacitor bank."""

    closed: bool
    y_s: Complexes


class Gear(NamedTuple):
    """The controls that switch an element."""

    kinds: frozenset[str]
    terminal: int
    locked: bool


class Arm(NamedTuple):
    """Which winding of a transformer between several buses an element stands for."""

    transformer: str
    winding: int  # From 0.
    terminal: int  # The element's own terminal that is at the winding's bus.


@dataclass(frozen=True, eq=False)
class Element:
    kind: str
    name: str
    conductors: tuple[Conductor, ...]  # Terminal by terminal.
    terminals: int
    phases: int
    closed: bool = True
    broken: frozenset[int] = frozenset()  # Places in `conductors` that are open while others work.
    y_s: Complexes | None = None  # Primitive admittance, with every conductor closed.
    facts: dict[str, Any] = field(default_factory=dict)
    steps: tuple[Step, ...] = ()  # Of a shunt capacitor.
    open_terminals: frozenset[int] = frozenset()
    gear: Gear | None = None
    arm: Arm | None = None

    @property
    def windings(self) -> tuple[Winding, ...]:
        """One a terminal, if it is a transformer."""
        return tuple(self.facts.get("windings", ()))

    @property
    def width(self) -> int:
        return len(self.conductors) // self.terminals

    def bus_at(self, terminal: int) -> str:
        return self.conductors[terminal * self.width][0]

    def nodes_at(self, terminal: int) -> tuple[int, ...]:
        return tuple(node for _, node in self.conductors[terminal * self.width :][: self.width])

    def coil_kv(self, terminal: int) -> float:
        winding = self.windings[terminal]
        return winding.kv / (math.sqrt(3) if self.phases > 1 and not winding.delta else 1)

    def coils_at(self, terminal: int) -> list[tuple[int, int]]:
        """The two ends of each coil of a winding, as places in its terminal."""
        count = self.phases
        if count == 1 or not self.windings[terminal].delta:
            return [(at, count) for at in range(count)]
        return [(at, (at + self.facts["delta_turn"]) % 3) for at in range(count)]

    @property
    def buses(self) -> tuple[str, ...]:
        """Those that it meets at more than ground, each once."""
        return tuple(dict.fromkeys(bus for bus, node in self.conductors if node))

    def __str__(self) -> str:
        return f"{self.kind}.{self.name}"


class Control(NamedTuple):
    kind: str
    name: str
    settings: dict[str, Any]  # By OpenDSS's names.

    def __str__(self) -> str:
        return f"{self.kind}.{self.name}"


class BusFacts(NamedTuple):
    base_kv: float  # Line to line. Zero if OpenDSS has none, or the bus is dead.
    xy: tuple[float, float] | None
    live_nodes: frozenset[int] = frozenset()  # Those at the voltage of a phase.


@dataclass(frozen=True)
class Circuit:
    name: str
    buses: dict[str, BusFacts]
    voltage_bases_kv: tuple[float, ...]
    passive: tuple[Element, ...]  # Lines, transformers, reactors and capacitors.
    demands: tuple[Element, ...]  # Loads, generators, PV and storage.
    grids: tuple[Element, ...]
    controls: tuple[Control, ...]  # The RegControls and CapControls that are enabled.
    controls_act: bool
    limits_pu: dict[str, float]  # The voltage limits of every bus, as its fields.
    notes: list[str]
    inner_buses: frozenset[str] = frozenset()  # Those inside transformers.
