"""Finds where regulator taps and capacitors come to rest if nothing else changes."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import NamedTuple

from gridmend_contracts import Network
from gridmend_sim.physics.control_bench import ControlBench
from gridmend_sim.physics.sensing import Sensed
from gridmend_sim.physics.taps import Positions

MOST_REVERSALS = 8
"""A device that reverses more often than this is hunting.

Regulators in series normally overshoot and come back a few times.
"""


class Rest(NamedTuple):
    """The positions at which regulators and capacitors stop."""

    positions: Positions
    hunting: frozenset[str] = frozenset()
    """The devices that never stop. If there are any, `positions` is one state of their cycle."""


def come_to_rest(
    bench: ControlBench, start: Positions, sense: Callable[[Positions], Mapping[str, Sensed]]
) -> Rest:
    """Runs the controls from the `start` positions until they stop or are found to hunt.

    The callback `sense` returns the controls' readings for a given set of positions.
    """
    positions, now_s, sensed = start, 0.0, sense(start)
    bench.start(positions, sensed)
    rising: dict[str, bool] = {}
    reversals: Counter[str] = Counter()
    while (due_s := bench.sample(now_s, sensed)) is not None:
        now_s, moved = due_s, bench.act(due_s)
        for name, position in moved.items():
            rises = position > positions[name]
            reversals[name] += rising.get(name, rises) != rises
            rising[name] = rises
        positions = {**positions, **moved}
        if max(reversals.values(), default=0) > MOST_REVERSALS:
            hunting = (name for name, count in reversals.items() if 2 * count > MOST_REVERSALS)
            return Rest(positions, frozenset(hunting))
        sensed = sense(positions)
    return Rest(positions)


def longest_settling_s(network: Network) -> float:
    """Returns the longest time that the network's controls should need to settle.

    That is the time for the slowest regulator to reverse and cross its whole range, plus the
    slowest capacitor's delay.
    """
    regulators_s = [
        (each.reverse.delay_s if each.reverse else 0)
        + 2 * each.delay_s
        + (each.tap_max - each.tap_min) * each.tap_delay_s
        for each in network.regulators
    ]
    controls = filter(None, (shunt.control for shunt in network.shunts))
    capacitors_s = [max(c.off_delay_s, c.on_delay_s + c.dead_time_s) for c in controls]
    return max(regulators_s, default=0.0) + max(capacitors_s, default=0.0)
