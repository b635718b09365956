"""The paper's rule for turning fractions of loads into whole ones, and what it can prove."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gridmend.network.jit import Floats, Mask

WHOLE = 1e-3
"""A status this near to 0 or 1 is whole."""


class Round(NamedTuple):
    """What one solve of the relaxation settles."""

    served: Mask  # Held at 1 from now on.
    dropped: Mask  # Held at 0 from now on.
    step: int | None  # The paper's step that dropped them. None where no load is fractional.
    relaxed_weighted_load: float
    whole_weighted_load: float
    promised_weighted_load: float = 0.0  # What the criterion asks the next round to add.


def fix_loads(status: Floats, weighted_load: Floats, at_limit: Mask) -> Round:
    """Steps 1 to 5. `at_limit` marks the loads whose bus or lines are on a limit."""
    served = status >= 1 - WHOLE
    partial = ~served & (status > WHOLE)
    whole, gap = float(weighted_load[served].sum()), float(weighted_load[partial] @ status[partial])
    if not partial.any():
        return Round(served, ~served, None, whole, whole)
    room = gap + WHOLE * weighted_load[partial].min()  # Solver noise must not cost a whole load.
    level = float(weighted_load[weighted_load <= room].max(initial=0))
    # The paper drops only the fractional ones, but its argument holds for those at 0 too.
    too_large = ~served & (weighted_load > room)
    if (partial & too_large).any():
        return Round(served, too_large, 3, whole + gap, whole)
    dropped = np.zeros(len(status), bool)
    least_first = np.argsort(status, kind="stable")
    if (limited := partial & at_limit & (weighted_load == level)).any():
        dropped[least_first[limited[least_first]][0]] = True
        return Round(served, dropped, 4, whole + gap, whole)
    kept = min(math.floor(room / level), int(partial.sum()) - 1)
    dropped[least_first[partial[least_first]][: partial.sum() - kept]] = True
    dropped |= ~served & ~partial & (weighted_load == level)
    return Round(served, dropped, 5, whole + gap, whole, kept * level)


def criterion_holds(rounds: Sequence[Round]) -> bool:
    """The paper's test that no better loads exist on this tree, if no levels are close."""
    finished = bool(rounds) and rounds[-1].step is None
    return finished and all(
        one.step != 4
        and after.whole_weighted_load
        >= (one.whole_weighted_load + one.promised_weighted_load) * (1 - 1e-12)
        for one, after in pairwise(rounds)
    )


def close_levels(weighted_load: Floats, load_kw: Floats) -> list[float]:
    """The weights that do not outweigh all below them, both for each kW and in total."""
    per_kw = weighted_load / load_kw
    return [
        level
        for level in np.unique(weighted_load)[:0:-1].tolist()
        if per_kw[weighted_load == level].min() <= per_kw[weighted_load < level].max()
        or level <= weighted_load[weighted_load < level].sum()
    ]
