"""Rounds numbers from the OpenDSS engine, to remove the noise in their last digits."""

from typing import Any

from numpy.typing import NDArray

from gridmend.formats import fields
from gridmend_contracts.phases import Matrix


def tidy(value: float, digits: int = 9) -> float:
    return fields.tidy(value, digits)


def matrix(values: NDArray[Any], digits: int = 9, noise: float = 0.0) -> Matrix:
    """Returns a rounded matrix as nested tuples. Entries no larger than `noise` become zero."""
    return tuple(
        tuple(tidy(value, digits) if abs(value) > noise else 0.0 for value in row)
        for row in values.tolist()
    )
