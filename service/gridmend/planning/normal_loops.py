"""Lets the radial search work on a network whose normal state has loops.

The search keeps its zones in a tree, so it cannot represent a loop. The switches of a loop that is
to stay are therefore held closed, which puts the whole loop inside one zone.
"""

from collections.abc import Iterator
from dataclasses import replace

from gridmend.network.model import Grid
from gridmend.network.situation import Situation, barrier
from gridmend.network.topology import on_loops


def loop_variants(grid: Grid, situation: Situation) -> Iterator[Situation]:
    """Yields up to three versions of the situation, with different normal loops held closed.

    The first holds the loops that are closed now. The second holds every normal loop that can be
    closed without feeding a fault. The third holds none.
    """
    switches = grid.looped & situation.operable
    if situation.meshed or not switches.any():
        yield situation
        return
    sound, roots = grid.looped & ~barrier(grid, situation), grid.sources & ~situation.forbidden
    seen = set()
    for closed in situation.closed, situation.closed | switches, situation.fixed:
        held = on_loops(grid.graph, grid.ends, closed & sound, roots) & switches
        if held.tobytes() not in seen:
            seen.add(held.tobytes())
            yield replace(
                situation, closed=situation.closed | held, operable=situation.operable & ~held
            )
