"""Helpers for regulator and capacitor controls: where they measure, and in what units."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from pydantic import ValidationError

from gridmend.formats.fields import Fields
from gridmend.formats.opendss.branches import ReducedBranch
from gridmend.formats.opendss.levels import VoltageLevel
from gridmend.formats.opendss.solved import Element
from gridmend.formats.opendss.wiring import Wiring
from gridmend_contracts.files import FileModel

_CHOICES = {"max": "highest", "min": "lowest", "avg": "mean"}


class UnsupportedControlError(Exception):
    """gridmend cannot represent a control, so its device stays as OpenDSS left it."""


@dataclass(frozen=True)
class BranchEnd:
    """One terminal of an OpenDSS element, with the gridmend branch that the element is in."""

    branch: str
    reduced: ReducedBranch
    element: Element
    terminal: int

    @property
    def bus(self) -> str:
        return self.element.bus_at(self.terminal)

    @property
    def side(self) -> str:
        return ("from", "to")[self.reduced.group.ends.index(self.bus)]

    @property
    def nodes(self) -> tuple[int, ...]:
        return self.element.nodes_at(self.terminal)

    @property
    def phases(self) -> list[int]:
        carried = self.reduced.phases[self.side == "to"]
        return [node for node in dict.fromkeys(self.nodes) if node in carried]

    @property
    def shared(self) -> bool:
        """Whether another element of the branch meets the same phases."""
        others = (e for e in self.reduced.group.elements if e is not self.element)
        return any((self.bus, n) in other.conductors for other in others for n in self.phases)


@dataclass(frozen=True)
class ElementMap:
    """Says which branch each OpenDSS terminal belongs to, and what each bus is like."""

    branch_ends: dict[
        tuple[str, int], BranchEnd
    ]  # The key is an element's full name and a terminal's number, counted from 1 as in a script.
    levels: dict[str, VoltageLevel]
    wiring: Wiring

    def place(self, element: str, terminal: float) -> BranchEnd:
        found = self.branch_ends.get((element, int(terminal)))
        if found is None or not found.phases:
            raise UnsupportedControlError(
                f"terminal {terminal:g} of {element} is not the end of a branch"
            )
        return found

    def base_v(self, bus: str, sensing: Fields) -> float:
        """Returns the volts that equal 1 pu for a measurement at a bus."""
        if not all(self.wiring.has((bus, node)) for node in sensing["phases"]):
            raise UnsupportedControlError(f"it reads a phase that bus {bus!r} does not have")
        return (
            1000 * self.levels[bus].base_kv / (1 if sensing.get("line_to_line") else math.sqrt(3))
        )


def chosen_phases(word: str, nodes: Sequence[int]) -> Fields:
    """Converts a control's PTphase or CTphase setting to the phases that it measures.

    The setting is a conductor's number, or `max`, `min` or `avg` over all the phases.
    """
    if word in _CHOICES:
        return {"phases": [node for node in nodes if 1 <= node <= 3], "choose": _CHOICES[word]}
    return {"phases": [nodes[int(word) - 1 if 0 < int(word) <= len(nodes) else 0]]}


def checked(model: type[FileModel], fields: Fields) -> Fields:
    """Returns a control's fields if they are valid, or raises `UnsupportedControlError`.

    OpenDSS accepts settings that no real control could have. Such a control is left out, and the
    rest of the file is still read.
    """
    try:
        model.model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        why = ": ".join((*map(str, first["loc"]), first["msg"].removeprefix("Value error, ")))
        raise UnsupportedControlError(f"its settings are impossible ({why})") from None
    return fields
