"""Convex sets in their on/off form: each is its hull with the origin, where `on` is 0."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from gridmend.network.jit import Floats

Block = list[Any]
"""Constraints."""
times = cp.multiply


class Ranged(NamedTuple):
    """A vector that lies from `low` to `high` when it is on."""

    value: Any
    low: Floats
    high: Floats

    def at(self, indices: Any, scale: Any = 1.0) -> "Ranged":
        value = times(scale, self.value[indices])
        return Ranged(value, self.low[indices] * scale, self.high[indices] * scale)


def within(x: Ranged, on: Any) -> Block:
    return [x.value >= times(x.low, on), x.value <= times(x.high, on)]


def switched(copy: Any, x: Ranged, on: Any) -> Block:
    """`copy` is `x` when on, and 0 when off."""
    return [*within(x._replace(value=copy), on), *within(x._replace(value=x.value - copy), 1 - on)]


def cone(sides: list[Any], one: Any, other: Any) -> Block:
    """The squares of `sides` add up to at most `one * other`."""
    return [cp.SOC(one + other, cp.vstack([*(2 * side for side in sides), one - other]))]


def product(result: Any, x: Ranged, y: Ranged, on: Any) -> Block:
    """McCormick's envelope of `x * y`."""

    def plane(a: Floats, b: Floats) -> Any:
        return times(a, y.value) + times(b, x.value) - times(a * b, on)

    return [
        result >= plane(x.low, y.low),
        result >= plane(x.high, y.high),
        result <= plane(x.low, y.high),
        result <= plane(x.high, y.low),
    ]


def square(result: Any, x: Ranged) -> Block:
    secant = times(x.low + x.high, x.value) - x.low * x.high
    return [*cone([x.value], result, np.ones(len(x.low))), result <= secant]


def cosine(result: Any, angle: Ranged, on: Any) -> Block:
    """For a range that is even about 0, and within a right angle."""
    bend = np.sinc(angle.high / (2 * np.pi)) ** 2 / 2  # (1 - cos(a)) / a^2, and exact near 0.
    return [
        *cone([times(np.sqrt(bend), angle.value)], on - result, on),
        result >= times(np.cos(angle.high), on),
    ]


def sine(result: Any, angle: Ranged, on: Any) -> Block:
    half = angle.high / 2
    width = np.sin(half) - np.cos(half) * half
    return within(Ranged(result - times(np.cos(half), angle.value), -width, width), on)
