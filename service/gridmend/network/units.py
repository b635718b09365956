"""The bases of per-unit values."""

import math
from typing import TypeVar

from gridmend.network.jit import Floats

BASE_KVA = 1000.0

Kilovolts = TypeVar("Kilovolts", float, Floats)


def base_ohm(base_kv: Kilovolts, balanced: bool) -> Kilovolts:
    """Returns the base impedance at a line-to-line base voltage.

    An unbalanced network's base is a third of a balanced one's. Each of its conductors is in pu of
    the whole `BASE_KVA`, while a balanced network's one conductor stands for all three phases.
    """
    return base_kv**2 * 1000 / BASE_KVA / (1 if balanced else 3)


def base_a(base_kv: Kilovolts, balanced: bool) -> Kilovolts:
    """Returns the amperes in one conductor that a current of 1 pu stands for."""
    return 1000 * base_kv / math.sqrt(3) / base_ohm(base_kv, balanced)
