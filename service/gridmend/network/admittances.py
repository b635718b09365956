"""Builds each edge's primitive admittance matrix.

The matrix gives the currents into the edge from the voltages of the conductors at its two ends. A
slot is a conductor's position at a node: see `gridmend.network.conductors`.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gridmend.network.jit import Complexes, Floats, Indices, Mask, Records
from gridmend.network.units import base_ohm
from gridmend_contracts import Branch, InputError

# Small admittances to ground that keep the matrix of an ungrounded winding invertible. They are too
# weak to change a result, and far above rounding noise.
_GROUNDING_PU, _SPARE_GROUNDING_PU = 1e-5, 1e-7


class Batch(NamedTuple):
    """A group of edges that have the same conductors, with their admittance matrices.

    NumPy builds a whole group at once, which keeps a large feeder quick to load.
    """

    edges: Indices
    slots: tuple[Indices, Indices]  # The conductors at the from end, and those at the to end.
    y_pu: Complexes  # The admittance matrix of each edge. Its rows and columns follow `slots`.
    # `needs[edge, t, f]` is true if conductor `t` at the to end is fed by `f` at the from end.
    needs: Mask


def balanced_batch(edges: Records, ideal_pu: float) -> Batch:
    """Returns the pi models of a balanced network's edges, each impedance at least `ideal_pu`."""
    y, tap = 1 / np.where(abs(edges["z"]) < ideal_pu, ideal_pu, edges["z"]), edges["tap"]
    own = y + edges["y_half"]
    y_pu = np.stack((own / abs(tap) ** 2, -y / tap.conj(), -y / tap, own), axis=1)
    first, count = np.zeros(1, np.int64), len(edges)
    return Batch(
        np.arange(count), (first, first), y_pu.reshape(-1, 2, 2), np.ones((count, 1, 1), bool)
    )


def unbalanced_batches(
    branches: Sequence[Branch], end_kv: Floats, floating: Mask, ideal_pu: float
) -> Iterator[Batch]:
    """Yields the admittance matrices of an unbalanced network's branches, in groups.

    `end_kv` has the base voltages, and `floating` marks the buses with no ground reference. Each
    has one row for the from ends and one for the to ends. A line with no impedance is given the
    impedance `ideal_pu`.
    """
    shapes = defaultdict(list)
    for k, branch in enumerate(branches):
        if branch.shift_deg:
            raise InputError(
                f"branch {branch.id!r}: shift_deg is for balanced networks; give an admittance"
            )
        shapes[branch.conductors, branch.admittance is None].append(k)
    for ((near, far), is_line), ks in shapes.items():
        alike = [branches[k] for k in ks]
        if is_line:
            y_pu = _lines(alike, end_kv[1, ks], ideal_pu)
            needs = np.broadcast_to(np.eye(len(near), dtype=bool), (len(ks), len(near), len(near)))
        else:
            given = [branch.admittance for branch in alike if branch.admittance]
            y_s = np.array([part.g_s for part in given]) + 1j * np.array([p.b_s for p in given])
            y_pu = in_pu(y_s, len(near), end_kv[:, ks])
            _require_reciprocal(alike, y_pu)
            needs = _coupled(y_pu[:, len(near) :, : len(near)])
            for end, own in enumerate((slice(len(near)), slice(len(near), None))):
                y_pu[:, own, own] += _grounding(y_pu[:, own, own], floating[end, ks])
        yield Batch(np.array(ks), (np.array(near) - 1, np.array(far) - 1), y_pu, needs)


def in_pu(y_s: Complexes, from_count: int, end_kv: Floats) -> Complexes:
    """Converts admittance matrices from siemens to pu, each end on its own base voltage."""
    at_from = np.arange(y_s.shape[1]) < from_count
    scale = np.sqrt(base_ohm(np.where(at_from, end_kv[0, :, None], end_kv[1, :, None]), False))
    return np.asarray(y_s * scale[:, :, None] * scale[:, None, :])


def _lines(branches: list[Branch], to_kv: Floats, ideal_pu: float) -> Complexes:
    """Returns the pi-model admittance matrices of lines that have the same conductors."""
    one = np.eye(len(branches[0].r_ohm))
    ohm, nothing = base_ohm(to_kv, False)[:, None, None], 0 * one
    series = np.array([b.r_ohm for b in branches]) + 1j * np.array([b.x_ohm for b in branches])
    series /= ohm
    half = 0.5e-6j * np.array([b.b_us or nothing for b in branches]) * ohm
    tap = np.array([b.tap for b in branches])[:, None, None]
    _require_reciprocal(branches, series, half)
    series[np.linalg.svdvals(series)[:, -1] < ideal_pu] += ideal_pu * one
    y = np.linalg.inv(series)
    return np.block([[(y + half) / tap**2, -y / tap], [-y / tap, y + half]])


def _require_reciprocal(branches: list[Branch], *stacks: Complexes) -> None:
    """Raises `InputError` if a branch has a matrix that is not symmetric."""
    for stack in stacks:
        lopsided = abs(stack - stack.mT).max(axis=(1, 2)) > 1e-4 * abs(stack).max(axis=(1, 2))
        if lopsided.any():
            name = branches[lopsided.argmax()].id
            raise InputError(f"branch {name!r}: its matrices must be symmetric")


def _coupled(across: Complexes) -> Mask:
    """Marks the mutual admittances that are not negligible beside the largest in their row."""
    return np.asarray(abs(across) > 1e-4 * abs(across).max(axis=2, keepdims=True))


def _grounding(own: Complexes, floating: Mask) -> Complexes:
    """Returns the small admittance to ground that stops a winding's voltages from floating.

    `own` is the part of each matrix that belongs to one end. A grounded bus gets a weaker
    admittance, since it needs one only when it is back-fed through its own delta winding.
    """
    least = np.where(floating, _GROUNDING_PU, _SPARE_GROUNDING_PU)[:, None]
    _, strength, patterns = np.linalg.svd(own)
    lift = np.where(strength < least, least, 0.0)
    return np.asarray(patterns.conj().mT @ (lift[:, :, None] * patterns))
