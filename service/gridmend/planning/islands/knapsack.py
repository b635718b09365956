"""Chooses the loads that fit a power limit, as a 0/1 knapsack solved by dynamic programming."""

from collections.abc import Iterator

import numpy as np

from gridmend.network.jit import Floats, Mask


def packings(
    weighted_load: Floats, power: Floats, room: float, grain: int = 4000
) -> Iterator[Mask]:
    """Yields selections of loads whose `power` fits in `room`, the most weighted load first.

    Each later selection has less weighted load, and uses the least power that achieves it. Power is
    rounded down to steps of `room / grain`. So a selection may slightly exceed `room`, and the
    first one is an upper bound.
    """
    sizes = np.floor(power.clip(0) * grain / max(room, 1e-12)).clip(0, grain + 1).astype(int)
    best, taken = np.zeros(grain + 1), np.zeros((len(sizes), grain + 1), bool)
    for item, size in enumerate(sizes.tolist()):
        with_it = best[: grain + 1 - size] + weighted_load[item]
        taken[item, size:] = with_it > best[size:]
        best[size:] = np.maximum(with_it, best[size:])
    cells = grain + 1
    while cells:
        left = cells = int(np.argmax(best >= best[cells - 1] * (1 - 1e-12)))
        chosen = np.zeros(len(sizes), bool)
        for item in reversed(range(len(sizes))):
            chosen[item] = taken[item, left]
            left -= sizes[item] * chosen[item]
        yield chosen
