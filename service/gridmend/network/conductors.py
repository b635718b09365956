"""The conductors at each node, and how they are numbered.

A node has five slots, or positions for a conductor: phases 1 to 3, the neutral and the ground. A
balanced network uses only the first and the last.

Voltage is in pu of `base_kv / sqrt(3)`. Each conductor's power is in pu of the whole `BASE_KVA`, so
the sum of `V * conj(I)` over a node's conductors compares with `Situation.power_pu`.
"""

from collections.abc import Sequence

import numpy as np

from gridmend.network.jit import Records, records
from gridmend_contracts import Bus, Load, Source, phases

NEUTRAL, GROUND = 3, 4
POSITIVE_SEQUENCE = np.exp(-2j * np.pi / 3 * np.arange(3))

NODE = np.dtype(
    [
        ("conductor", "i8", (5,)),  # Each slot's conductor, or -1 if absent or at ground.
        ("phases", "u1"),  # A bit mask. Bit 0 is phase 1.
        ("count", "u1"),  # The number of phases.
        ("line_to_line", "?"),  # True with two or three phases and no neutral or ground.
    ],
    align=True,
)


def slot_of(conductor: int) -> int:
    """Converts a conductor's number in the network file to its slot."""
    return GROUND if conductor == phases.GROUND else conductor - 1


def bits(some: Sequence[int]) -> int:
    """Returns the bit mask of some phases. For example, phases 1 and 3 give 0b101."""
    return sum(1 << (phase - 1) for phase in some)


def number_conductors(parts: Sequence[Bus | Load | Source], homes: Sequence[Bus]) -> Records:
    """Numbers all the conductors, and returns one `NODE` record for each node.

    For each node, `parts` has the bus, load or source that it stands for, and `homes` has the bus
    that it is at.
    """
    nodes = records(len(parts), NODE, phases=[bits(part.phases) for part in parts])
    nodes["count"] = np.bitwise_count(nodes["phases"])
    nodes["line_to_line"] = (nodes["count"] > 1) & [
        not (bus.grounded or bus.neutral) for bus in homes
    ]
    present = np.zeros((len(parts), 5), bool)
    present[:, :3] = nodes["phases"][:, None] >> np.arange(3) & 1
    present[:, NEUTRAL] = [
        part.neutral and bus.earthing_ohm != (0, 0) for part, bus in zip(parts, homes, strict=True)
    ]
    nodes["conductor"] = np.where(present, present.cumsum().reshape(-1, 5) - 1, -1)
    return nodes
