"""What the AC power flow has taught the energy problem, which has no losses or voltages itself."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

from gridmend.network.jit import Mask


class Cut(NamedTuple):
    """Limits on the net kW that an area draws, after it broke a network limit."""

    period: int
    lasting: bool  # Whether it holds in every period of the same layout.
    groups: Mask
    units: Mask
    least_kw: float
    most_kw: float


@dataclass
class Feedback:
    """The lessons so far. `gridmend.planning.schedule.ac` adds to them."""

    loss_kw: dict[tuple[int, int], float] = field(default_factory=dict)  # By period and block.
    # Likewise, the kvar of lines and capacitors.
    extra_kvar: dict[tuple[int, int], float] = field(default_factory=dict)
    cuts: dict[Hashable, Cut] = field(default_factory=dict)  # A later one replaces its like.
    # By period: blocks that failed when they were all live together.
    barred: list[tuple[int, Mask]] = field(default_factory=list)
