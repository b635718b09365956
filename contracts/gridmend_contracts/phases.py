"""The numbering of conductors, and the validation helpers that a network's parts share."""

from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import Field

from gridmend_contracts.files import FileModel

Phases = Annotated[tuple[Literal[1, 2, 3], ...], Field(min_length=1, max_length=3)]
PerPhase = tuple[float, ...]
Matrix = tuple[tuple[float, ...], ...]
GROUND = 0
NEUTRAL = 4


def check_sizes(count: int, what: str, **fields: Sequence[object] | None) -> None:
    """Requires each list to have `count` entries, and each matrix to be `count` by `count`."""
    for name, values in fields.items():
        if values is None:
            continue
        rows = [row for row in values if isinstance(row, tuple)]
        if any(len(part) != count for part in (values, *rows)):
            raise ValueError(f"{name} must have one entry for each of {count} {what}(s)")


def check_distinct(phases: Sequence[int]) -> None:
    if len(set(phases)) != len(phases):
        raise ValueError("a phase is listed twice")


def check_range(part: FileModel, low: str, high: str, both: bool = False) -> None:
    """Requires the field named `low` not to exceed the field named `high`.

    With `both`, giving only one of the two fields is an error too.
    """
    lowest, highest = getattr(part, low), getattr(part, high)
    if both and (lowest is None) != (highest is None):
        raise ValueError(f"give both {low} and {high}, or neither")
    if lowest is not None and highest is not None and lowest > highest:
        raise ValueError(f"{low} is above {high}")
