"""A solved OpenDSS circuit as plain data."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gridmend.network.jit import Complexes

Conductor = tuple[str, int]
"""A bus and a node of it. Node 0 is ground, and nodes above 3 are neutrals."""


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

    @property
    def buses(self) -> tuple[str, ...]:
        """Those that it meets at more than ground, each once."""
        return tuple(dict.fromkeys(bus for bus, node in self.conductors if node))

    def __str__(self) -> str:
        return f"{self.kind}.{self.name}"


class BusFacts(NamedTuple):
    base_kv: float  # Line to line. Zero if OpenDSS has none, or the bus is dead.
    xy: tuple[float, float] | None


@dataclass(frozen=True)
class Circuit:
    name: str
    buses: dict[str, BusFacts]
    voltage_bases_kv: tuple[float, ...]
    passive: tuple[Element, ...]  # Lines, transformers, reactors and capacitors.
    demands: tuple[Element, ...]  # Loads, generators, PV and storage.
    grids: tuple[Element, ...]
    devices: dict[str, set[str]]  # By element: the classes of the controls that switch it.
    notes: list[str]
