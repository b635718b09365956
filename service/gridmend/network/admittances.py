"""Each edge as a matrix of admittances, between the conductors at its two ends."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gridmend.network.jit import Complexes, Floats, Indices, Mask, Records
from gridmend.network.units import base_ohm
from gridmend_contracts import Branch, InputError

# These hold a floating winding near ground: too weak to matter, and far above rounding noise.
_GROUNDING_PU, _SPARE_GROUNDING_PU = 1e-5, 1e-7


class Batch(NamedTuple):
    """Edges of one shape. They are worked out together, which makes a large feeder quick."""

    edges: Indices
    slots: tuple[Indices, Indices]  # At the from end and at the to end.
    y_pu: Complexes  # For each edge: the currents into it, for the voltages at those slots.
    needs: Mask  # For each edge, to slot and from slot: whether the one is fed through the other.


def balanced_batch(edges: Records, ideal_pu: float) -> Batch:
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
    """`end_kv` and `floating` have a row for each end. No impedance is taken as `ideal_pu`."""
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
    at_from = np.arange(y_s.shape[1]) < from_count
    scale = np.sqrt(base_ohm(np.where(at_from, end_kv[0, :, None], end_kv[1, :, None]), False))
    return np.asarray(y_s * scale[:, :, None] * scale[:, None, :])


def _lines(branches: list[Branch], to_kv: Floats, ideal_pu: float) -> Complexes:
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
    for stack in stacks:
        lopsided = abs(stack - stack.mT).max(axis=(1, 2)) > 1e-4 * abs(stack).max(axis=(1, 2))
        if lopsided.any():
            name = branches[lopsided.argmax()].id
            raise InputError(f"branch {name!r}: its matrices must be symmetric")


def _coupled(across: Complexes) -> Mask:
    return np.asarray(abs(across) > 1e-4 * abs(across).max(axis=2, keepdims=True))


def _grounding(own: Complexes, floating: Mask) -> Complexes:
    """A grounded bus needs it only when it is fed from behind, through its own delta winding."""
    least = np.where(floating, _GROUNDING_PU, _SPARE_GROUNDING_PU)[:, None]
    _, strength, patterns = np.linalg.svd(own)
    lift = np.where(strength < least, least, 0.0)
    return np.asarray(patterns.conj().mT @ (lift[:, :, None] * patterns))
