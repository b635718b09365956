"""Orders switching in which crews take some of the steps, and so are waited for.

A remote step takes no time, and each manual step takes one trip by a crew. So the order decides how
long customers wait. The way to the target goes through waypoints, each of which makes one close.
`gridmend.planning.sequence` orders the few steps from one waypoint to the next.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridmend.checks.checker import Operation, UnsafeError, Verdict, check_plan
from gridmend.network.jit import Floats, Mask
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend.network.topology import loop_of, path_up, reach, trace
from gridmend.planning.best_plan import Checked
from gridmend.planning.problem import Problem
from gridmend.planning.target import to_target

_MOST_LEGS = 40  # How many legs between waypoints are tried, in looking for the best order.
_NO_CUSTOMERS = 0.01  # A load with no customers is still worth a trip, after all the others.


class Delay(NamedTuple):
    """What an order of steps costs. Orders compare by these fields, from first to last.

    The first two are weighted customers times crews' trips.
    """

    stranded: float  # Customers who had supply, and are without it while a crew travels.
    waiting: float  # Customers without supply while a crew travels, who have it at the end.
    trips: int
    interrupted: float  # Weighted customers who lose supply, however briefly.
    operations: int


def weighted_customers(grid: Grid) -> Floats:
    """Returns each node's customers, times the mean priority of its loads."""
    if grid.counts_loads:
        counted = grid.demand_node[grid.nominal_kva.real > 0]
        size = np.bincount(counted, minlength=len(grid.load_kw)).astype(float)
    else:
        size = grid.load_kw
    return np.asarray(
        np.maximum(grid.customers, _NO_CUSTOMERS) * grid.weighted_load / size.clip(1e-9)
    )


def supplied(grid: Grid, situation: Situation, closed: Mask) -> Mask:
    """Marks the nodes that have supply in a state. A source that feeds a fault supplies none."""
    faulty = situation.forbidden & ~grid.sources
    faulty[grid.ends[0, closed & situation.faulted]] = True
    roots = grid.sources & ~situation.forbidden & ~reach(grid.graph, closed, faulty)
    return reach(grid.graph, closed, roots)


def delay_of(grid: Grid, situation: Situation, steps: Sequence[Operation], end: Mask) -> Delay:
    """Returns the cost of some steps on the way to the state in which the nodes `end` are live."""
    weight, closed = weighted_customers(grid), situation.closed.copy()
    live = ever = supplied(grid, situation, closed)
    stranded = waiting = interrupted = trips = 0
    for edge, close in steps:
        if grid.manual[edge]:
            stranded += weight[ever & ~live].sum()
            waiting += weight[end & ~live].sum()
            trips += 1
        closed[edge] = close
        before, live = live, supplied(grid, situation, closed)
        interrupted += weight[before & ~live].sum()
        ever = ever | live
    return Delay(round(stranded, 6), round(waiting, 6), trips, round(interrupted, 6), len(steps))


def better_orders(
    grid: Grid, problem: Problem, first: Checked, is_past: Callable[[], bool]
) -> Iterator[Checked]:
    """Yields checked orders to the end state of `first`, each with less delay than the last."""
    situation, target = problem.situation, first.end.closed
    end, weight = first.end.tree.live, weighted_customers(grid)
    best, legs = delay_of(grid, situation, first.steps, end), 0
    reached: dict[bytes, Delay] = {}

    def promise(closed: Mask, waypoint: Mask) -> tuple[float, float]:
        """Sorts waypoints by the most gain for each trip, then by the fewest left in the dark."""
        trips = int((grid.manual & (closed != waypoint)).sum())
        before, between, after = (
            weight[supplied(grid, situation, state)].sum()
            for state in (closed, closed & waypoint, waypoint)
        )
        return (before - after) / max(trips, 1e-3), before - between

    def onwards(steps: tuple[Operation, ...], here: Situation) -> Iterator[Checked]:
        nonlocal best, legs
        waypoints = sorted(_waypoints(grid, here, target), key=lambda w: promise(here.closed, w))
        for waypoint in {w.tobytes(): w for w in (*waypoints, target)}.values():
            arrives = bool((waypoint == target).all())
            if is_past() or (legs >= _MOST_LEGS and not arrives):
                continue
            legs += 1
            with contextlib.suppress(UnsafeError):
                leg = to_target(grid, here, waypoint, arrives and problem.accepts_target)
                longer, key = (*steps, *leg.steps), waypoint.tobytes()
                delay = delay_of(grid, situation, longer, end)
                if delay >= min(best, reached.get(key, best)) or not problem.within_cap(longer):
                    continue
                if arrives:
                    whole = situation.nominal if problem.accepts_target else situation
                    found, best = Checked(longer, check_plan(grid, whole, longer)), delay
                    yield found
                else:
                    reached[key] = delay
                    yield from onwards(longer, after(here, leg.end))

    if best.trips > 1 or best.stranded or (best.trips and best.waiting and len(first.steps) > 2):
        yield from onwards((), situation)


def after(situation: Situation, end: Verdict) -> Situation:
    """Returns the situation that some steps leave, given the verdict on their last state."""
    return replace(situation, closed=end.closed, positions=end.positions)


def _waypoints(grid: Grid, here: Situation, target: Mask) -> Iterator[Mask]:
    """Yields the states that make one of the target's closes, with the opens that it needs."""
    live = supplied(grid, here, here.closed)
    for edge in (target & ~here.closed & ~grid.starts).nonzero()[0].tolist():
        if (fed := live[grid.ends[:, edge]]).any():
            for opens in (_transfers if fed.all() else _pickups)(grid, here, target, edge, live):
                waypoint = here.closed.copy()
                waypoint[opens], waypoint[edge] = False, True
                yield waypoint


def _pickups(
    grid: Grid, here: Situation, target: Mask, edge: int, live: Mask
) -> Iterator[list[int]]:
    """Yields the sets of opens after which `edge` may close onto a dead area.

    The first has the target's own opens round the area. The second puts off the manual ones among
    them, where a remote switch nearer to the supply can stand in until a crew comes.
    """
    entry = np.zeros(len(live), bool)
    entry[grid.ends[:, edge]] = ~live[grid.ends[:, edge]]

    def round_area(kept: Mask) -> list[int]:
        touching = reach(grid.graph, kept, entry)[grid.ends].any(axis=0)
        return list((here.closed & ~kept & touching).nonzero()[0].tolist())

    kept = here.closed & target
    yield (opens := round_area(kept))
    area, remote = trace(grid.graph, kept, entry), here.operable & ~grid.manual
    for node in grid.ends[:, [k for k in opens if grid.manual[k]]].ravel().tolist():
        kept[[k for k in path_up(area, node) if remote[k]][:1]] = False
    yield round_area(kept)


def _transfers(
    grid: Grid, here: Situation, target: Mask, edge: int, live: Mask
) -> Iterator[list[int]]:
    """Yields the opens that break the loop which `edge` would close between two live nodes.

    If a crew closes `edge`, the nearest remote switch on either side is offered too. Only the
    customers between the two then wait for the crew, and the rest are moved by remote control.
    """
    loop = loop_of(trace(grid.graph, here.closed, grid.sources & live), grid.ends, edge)
    usable, at = here.operable & ~grid.starts, loop.index(edge)
    yield from ([k] for k in loop if usable[k] and not target[k])
    for side in (loop[:at][::-1], loop[at + 1 :]) if grid.manual[edge] else ():
        if nearest := [k for k in side if usable[k] and not grid.manual[k]][:1]:
            yield nearest
