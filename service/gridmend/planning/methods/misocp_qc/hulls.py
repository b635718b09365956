"""Convex envelopes of products, squares, sines and cosines, for branches that can be switched off.

A function that takes `on` gives its usual set when `on` is 1, and forces its variables to 0 when
`on` is 0. For values in between, it gives the convex hull of those two cases.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from gridmend.network.jit import Floats

Block = list[Any]
"""A list of cvxpy constraints."""
times = cp.multiply


class Ranged(NamedTuple):
    """A vector expression, with the range in which it lies while its element is on."""

    value: Any
    low: Floats
    high: Floats

    def at(self, indices: Any, scale: Any = 1.0) -> "Ranged":
        value = times(scale, self.value[indices])
        return Ranged(value, self.low[indices] * scale, self.high[indices] * scale)


def within(x: Ranged, on: Any) -> Block:
    """Keeps `x` within its range when on, and at 0 when off."""
    return [x.value >= times(x.low, on), x.value <= times(x.high, on)]


def switched(copy: Any, x: Ranged, on: Any) -> Block:
    """Makes `copy` equal to `x` when on, and to 0 when off."""
    return [*within(x._replace(value=copy), on), *within(x._replace(value=x.value - copy), 1 - on)]


def cone(sides: list[Any], one: Any, other: Any) -> Block:
    """Returns a rotated cone: the squares of `sides` add up to at most `one * other`."""
    return [cp.SOC(one + other, cp.vstack([*(2 * side for side in sides), one - other]))]


def product(result: Any, x: Ranged, y: Ranged, on: Any) -> Block:
    """Keeps `result` within McCormick's envelope of `x * y`."""

    def plane(a: Floats, b: Floats) -> Any:
        return times(a, y.value) + times(b, x.value) - times(a * b, on)

    return [
        result >= plane(x.low, y.low),
        result >= plane(x.high, y.high),
        result <= plane(x.low, y.high),
        result <= plane(x.high, y.low),
    ]


def square(result: Any, x: Ranged) -> Block:
    """Keeps `result` between the square of `x` and the secant over the range of `x`."""
    secant = times(x.low + x.high, x.value) - x.low * x.high
    return [*cone([x.value], result, np.ones(len(x.low))), result <= secant]


def cosine(result: Any, angle: Ranged, on: Any) -> Block:
    """Keeps `result` within an envelope of the angle's cosine.

    The angle's range must be symmetric about 0, and reach at most 90 degrees.
    """
    bend = np.sinc(angle.high / (2 * np.pi)) ** 2 / 2  # (1 - cos(a)) / a^2, and exact near 0.
    return [
        *cone([times(np.sqrt(bend), angle.value)], on - result, on),
        result >= times(np.cos(angle.high), on),
    ]


def sine(result: Any, angle: Ranged, on: Any) -> Block:
    """Keeps `result` between two parallel tangents to the angle's sine."""
    half = angle.high / 2
    width = np.sin(half) - np.cos(half) * half
    return within(Ranged(result - times(np.cos(half), angle.value), -width, width), on)
