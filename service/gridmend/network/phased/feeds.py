"""Each branch's sweep matrices, for both directions of feeding."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridmend.network.jit import Complexes, Floats, Records
from gridmend.network.phased.tables import FEED
from gridmend.network.units import BASE_KVA
from gridmend_contracts import Branch, InputError

_LEAST_GROUNDING_PU = 1e-5
"""Holds a floating winding near ground: too weak to matter, and far above rounding noise."""

Matrices = tuple[NDArray[Any], ...]  # a, z and c


def base_ohm(base_kv: Floats) -> Floats:
    return base_kv**2 / 3 * 1000 / BASE_KVA


def branch_feeds(branches: Sequence[Branch], from_kv: Floats, to_kv: Floats) -> Records:
    """Branches of one shape are worked out together, which is what makes a large feeder quick."""
    shapes = defaultdict(list)
    for k, branch in enumerate(branches):
        if branch.shift_deg:
            raise InputError(
                f"branch {branch.id!r}: shift_deg is for balanced networks; give an admittance"
            )
        shapes[branch.phases, branch.to_phases, branch.admittance is None].append(k)
    feeds = np.zeros((len(branches), 2), FEED)
    for (from_phases, to_phases, is_line), ks in shapes.items():
        alike = [branches[k] for k in ks]
        both = _lines(alike, to_kv[ks]) if is_line else _two_ports(alike, from_kv[ks], to_kv[ks])
        slots = np.array(from_phases) - 1, np.array(to_phases) - 1
        for direction, matrices in enumerate(both):
            parent, child = slots[direction], slots[1 - direction]
            places = (child, parent), (child, child), (parent, parent)
            for name, matrix, place in zip("azc", matrices, places, strict=True):
                feeds[name][:, direction][np.ix_(ks, *place)] = matrix
    return feeds


def _lines(branches: list[Branch], to_kv: Floats) -> tuple[Matrices, Matrices]:
    """The impedance is never inverted, so it may be zero."""
    one = np.eye(len(branches[0].phases))
    ohm, nothing = base_ohm(to_kv)[:, None, None], 0 * one
    series = np.array([b.r_ohm for b in branches]) + 1j * np.array([b.x_ohm for b in branches])
    series /= ohm
    half = 0.5e-6j * np.array([b.b_us or nothing for b in branches]) * ohm
    tap = np.array([b.tap for b in branches])[:, None, None]
    _require_reciprocal(branches, series, half)
    a = np.linalg.inv(one + series @ half)
    z = a @ series
    c = half + half @ a
    return (a / tap, z, c / tap**2), (a * tap, z * tap**2, c)


def _two_ports(branches: list[Branch], from_kv: Floats, to_kv: Floats) -> tuple[Matrices, Matrices]:
    given = [branch.admittance for branch in branches if branch.admittance]
    y = np.array([part.g_s for part in given]) + 1j * np.array([part.b_s for part in given])
    count = len(branches[0].phases)
    at_from = np.arange(y.shape[1]) < count
    scale = np.sqrt(base_ohm(np.where(at_from, from_kv[:, None], to_kv[:, None])))
    y *= scale[:, :, None] * scale[:, None, :]
    _require_reciprocal(branches, y)
    start, end = slice(count), slice(count, None)
    return _fed(y, start, end), _fed(y, end, start)


def _require_reciprocal(branches: list[Branch], *stacks: Complexes) -> None:
    for stack in stacks:
        lopsided = abs(stack - stack.mT).max(axis=(1, 2)) > 1e-4 * abs(stack).max(axis=(1, 2))
        if lopsided.any():
            name = branches[lopsided.argmax()].id
            raise InputError(f"branch {name!r}: its matrices must be symmetric")


def _fed(y: Complexes, parent: slice, child: slice) -> Matrices:
    own = y[:, child, child]
    _, strength, patterns = np.linalg.svd(own)
    lift = np.where(strength < _LEAST_GROUNDING_PU, _LEAST_GROUNDING_PU, 0.0)
    own = own + patterns.conj().mT @ (lift[:, :, None] * patterns)
    # Solving, where multiplying by `z` would do, keeps a floating winding's large `z` out of it.
    a = -np.linalg.solve(own, y[:, child, parent])
    return a, np.linalg.inv(own), y[:, parent, parent] + y[:, parent, child] @ a
