"""The paper's rule for rounding partly served loads to on or off, and its test of optimality.

The relaxation gives each load a status from 0 to 1. After each solve, the loads at 1 are fixed on
and some others are fixed off. The solves repeat until no fraction is left. A level is a value of
weighted load that one or more loads have.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gridmend.network.jit import Floats, Mask

WHOLE = 1e-3
"""A status this near to 0 or 1 counts as exactly 0 or 1."""


class Round(NamedTuple):
    """The loads that are fixed on or off after one solve of the relaxation."""

    served: Mask  # Held at 1 from now on.
    dropped: Mask  # Held at 0 from now on.
    step: int | None  # The paper's step that dropped them. None where no load is fractional.
    relaxed_objective: float  # The weighted load served, fractions included.
    whole_objective: float  # The weighted load that is served in full.
    # What the next round must add to `whole_objective` to pass the test.
    promised_gain: float = 0.0


def fix_loads(status: Floats, weighted_load: Floats, at_limit: Mask) -> Round:
    """Chooses the loads to fix after one solve, by the paper's steps 1 to 5.

    The gap is the weighted load that is served in fractions. The first step that applies is taken:

    - Step 3: if a fractional load outweighs the gap, drop every load not yet served that does.
    - Step 4: drop the least served fractional load on a limit, of the highest level that fits the
      gap.
    - Step 5: keep as many fractional loads as fit the gap, and drop the less served ones.

    `at_limit` marks the loads whose bus voltage, or the current of a line there, is on a limit.
    """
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
    """Whether the rounds pass the paper's test that no better loads exist on this tree.

    The test is valid only if `close_levels` finds none.
    """
    finished = bool(rounds) and rounds[-1].step is None
    return finished and all(
        one.step != 4
        and after.whole_objective >= (one.whole_objective + one.promised_gain) * (1 - 1e-12)
        for one, after in pairwise(rounds)
    )


def close_levels(weighted_load: Floats, load_kw: Floats) -> list[float]:
    """Returns the levels that are too close to those below for the rounding rule to be optimal.

    A level must outweigh every lower load for each kW, and must outweigh all lower loads together.
    """
    per_kw = weighted_load / load_kw
    return [
        level
        for level in np.unique(weighted_load)[:0:-1].tolist()
        if per_kw[weighted_load == level].min() <= per_kw[weighted_load < level].max()
        or level <= weighted_load[weighted_load < level].sum()
    ]
