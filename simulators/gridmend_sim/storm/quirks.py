"""How a storm's firmware departs from the tidiest reading of the contract."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

Spelling = Literal["seconds", "milliseconds", "capitals", "nulls", "quotes", "nan"]


@dataclass(frozen=True)
class ClockStep:
    """The clock of the service's machine is set, whether or not the service is running."""

    at_s: float
    offset_s: float


@dataclass(frozen=True)
class Garbling:
    """For a while, none of a controller's state reports can be read."""

    at_s: float
    until_s: float
    controller: str


@dataclass(frozen=True)
class Noise:
    """One burst of junk on the topics of a switch and its controller."""

    at_s: float
    switch: str


@dataclass(frozen=True)
class Quirks:
    numbered: frozenset[str] = frozenset()
    """The controllers that send `boot` and `seq`."""
    spellings: Mapping[str, frozenset[Spelling]] = field(default_factory=dict)
    """By controller."""
    repeats: tuple[tuple[float, str], ...] = ()
    """When a controller reports its states again, though they have not changed."""
    garblings: tuple[Garbling, ...] = ()
    noises: tuple[Noise, ...] = ()
    clock_steps: tuple[ClockStep, ...] = ()
