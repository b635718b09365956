"""The bases of per-unit values."""

from typing import TypeVar

from gridmend.network.jit import Floats

BASE_KVA = 1000.0

Kilovolts = TypeVar("Kilovolts", float, Floats)


def base_ohm(base_kv: Kilovolts, balanced: bool) -> Kilovolts:
    """A balanced network's one conductor stands for three, and so carries three times the power."""
    return base_kv**2 * 1000 / BASE_KVA / (1 if balanced else 3)
