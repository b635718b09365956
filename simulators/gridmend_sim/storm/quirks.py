"""The data that describes a storm's firmware quirks, such as odd JSON, junk and clock steps."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

Spelling = Literal["seconds", "milliseconds", "capitals", "nulls", "quotes", "nan"]
"""A nonstandard but unambiguous way of writing a report's JSON."""


@dataclass(frozen=True)
class ClockStep:
    """A step of the clock on the service's machine, whether or not the service is running."""

    at_s: float
    offset_s: float


@dataclass(frozen=True)
class Garbling:
    """A period in which all of one controller's state reports are unreadable."""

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
    """All the firmware quirks of one storm."""

    numbered: frozenset[str] = frozenset()
    """The controllers that send `boot` and `seq`."""
    spellings: Mapping[str, frozenset[Spelling]] = field(default_factory=dict)
    """The nonstandard JSON forms that each controller uses."""
    repeats: tuple[tuple[float, str], ...] = ()
    """The times at which a controller reports its states again, though they have not changed."""
    garblings: tuple[Garbling, ...] = ()
    noises: tuple[Noise, ...] = ()
    clock_steps: tuple[ClockStep, ...] = ()
