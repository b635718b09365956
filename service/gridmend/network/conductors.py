"""The conductors at each node, and how they are numbered.

A node has five slots: phases 1 to 3, the neutral and the ground. A balanced network uses the first
and the last. Voltage is in pu of `base_kv / sqrt(3)`. Each conductor's power is in pu of the whole
`BASE_KVA`, so the sum of `V * conj(I)` over a node's conductors compares with `Situation.power_pu`.
"""

from collections.abc import Sequence

import numpy as np

from gridmend.network.jit import Records, records
from gridmend_contracts import Bus, Load, Source, phases

NEUTRAL, GROUND = 3, 4
POSITIVE_SEQUENCE = np.exp(-2j * np.pi / 3 * np.arange(3))

NODE = np.dtype(
    [
        ("conductor", "i8", (5,)),  # By slot. It is -1 where the slot is absent, or at ground.
        ("phases", "u1"),  # Bit 0 is phase 1.
        ("count", "u1"),  # Of phases.
        ("line_to_line", "?"),  # It has no neutral or ground reference, and two or three phases.
    ],
    align=True,
)


def slot_of(conductor: int) -> int:
    """From a conductor as the network file counts them."""
    return GROUND if conductor == phases.GROUND else conductor - 1


def bits(some: Sequence[int]) -> int:
    return sum(1 << (phase - 1) for phase in some)


def number_conductors(parts: Sequence[Bus | Load | Source], homes: Sequence[Bus]) -> Records:
    """One part for each node, and the bus that the node is at."""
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
