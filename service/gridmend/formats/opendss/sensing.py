"""What regulator and capacitor controls share: where they read, and in what units."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from pydantic import ValidationError

from gridmend.formats.fields import Fields
from gridmend.formats.opendss.branches import Link
from gridmend.formats.opendss.circuit import Element
from gridmend.formats.opendss.levels import Level
from gridmend.formats.opendss.wiring import Wiring
from gridmend_contracts.files import FileModel

_CHOICES = {"max": "highest", "min": "lowest", "avg": "mean"}


class UnfollowedError(Exception):
    """Why a control cannot be represented. The device then stays as OpenDSS left it."""


@dataclass(frozen=True)
class Place:
    """One terminal of an element, as an end of a branch."""

    branch: str
    link: Link
    element: Element
    terminal: int

    @property
    def bus(self) -> str:
        return self.element.bus_at(self.terminal)

    @property
    def side(self) -> str:
        return ("from", "to")[self.link.group.ends.index(self.bus)]

    @property
    def nodes(self) -> tuple[int, ...]:
        return self.element.nodes_at(self.terminal)

    @property
    def phases(self) -> list[int]:
        carried = self.link.phases[self.side == "to"]
        return [node for node in dict.fromkeys(self.nodes) if node in carried]

    @property
    def shared(self) -> bool:
        """Whether another element of the branch meets the same phases."""
        others = (e for e in self.link.group.elements if e is not self.element)
        return any((self.bus, n) in other.conductors for other in others for n in self.phases)


@dataclass(frozen=True)
class Layout:
    """Where the circuit's elements went in the network."""

    places: dict[tuple[str, int], Place]  # By element and terminal, counted from 1 as in a file.
    levels: dict[str, Level]
    wiring: Wiring

    def place(self, element: str, terminal: float) -> Place:
        found = self.places.get((element, int(terminal)))
        if found is None or not found.phases:
            raise UnfollowedError(f"terminal {terminal:g} of {element} is not the end of a branch")
        return found

    def base_v(self, bus: str, sensing: Fields) -> float:
        """The volts of 1 pu for a reading at a bus."""
        if not all(self.wiring.has((bus, node)) for node in sensing["phases"]):
            raise UnfollowedError(f"it reads a phase that bus {bus!r} does not have")
        return (
            1000 * self.levels[bus].base_kv / (1 if sensing.get("line_to_line") else math.sqrt(3))
        )


def chosen_phases(word: str, nodes: Sequence[int]) -> Fields:
    """A PTphase or a CTphase is the number of a conductor, or a rule over them all."""
    if word in _CHOICES:
        return {"phases": [node for node in nodes if 1 <= node <= 3], "choose": _CHOICES[word]}
    return {"phases": [nodes[int(word) - 1 if 0 < int(word) <= len(nodes) else 0]]}


def checked(model: type[FileModel], fields: Fields) -> Fields:
    """OpenDSS accepts settings that no control could hold, and they must not cost the file."""
    try:
        model.model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        why = ": ".join((*map(str, first["loc"]), first["msg"].removeprefix("Value error, ")))
        raise UnfollowedError(f"its settings are impossible ({why})") from None
    return fields
