"""Numbers as they go into the network: without the engine's last digits of noise."""

from typing import Any

from numpy.typing import NDArray

from gridmend.formats import fields
from gridmend_contracts.phases import Matrix


def tidy(value: float, digits: int = 9) -> float:
    return fields.tidy(value, digits)


def matrix(values: NDArray[Any], digits: int = 9, noise: float = 0.0) -> Matrix:
    return tuple(
        tuple(tidy(value, digits) if abs(value) > noise else 0.0 for value in row)
        for row in values.tolist()
    )
