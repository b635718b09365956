"""Finds a safe order for the switching steps that lead to a given final state.

A load transfer is make-before-break if the temporary loop is allowed and within limits. That needs
meshed operation, or a tie that allows a brief parallel. Any other transfer is break-before-make,
and the order aims to interrupt each healthy customer once, for as few steps as the limits allow.

An area whose regulators, still on their old taps, would raise the voltage too far is picked up in
stages.
"""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridmend.checks.brief import BriefLimitError
from gridmend.checks.checker import (
    Operation,
    UnsafeError,
    Verdict,
    check_plan,
    check_step,
    judge,
    paralleled,
)
from gridmend.network.jit import Mask
from gridmend.network.model import Grid
from gridmend.network.situation import Situation, barrier
from gridmend.network.topology import Tree, path_up, reach, trace
from gridmend.planning.islands.black_start import at_once, in_sections
from gridmend.planning.staging import halfway_states

Run = tuple[list[Operation], Verdict]


class HeldBackError(UnsafeError):
    """Raised when the brief limits, which apply before taps move, block the way to the target.

    `closed` is the state that served the most load among those that were reached.
    """

    def __init__(self, refusal: BriefLimitError, closed: Mask) -> None:
        super().__init__(str(refusal))
        self.closed = closed


def target_for(grid: Grid, situation: Situation, feeding: Mask) -> Mask:
    """Returns the full state in which the edges in `feeding` carry the supply.

    Switches between dead nodes stay as they are, which saves operations.
    """
    closed = feeding | situation.fixed
    live = reach(grid.graph, closed, grid.sources & ~situation.forbidden)
    return np.where(live[grid.ends].any(axis=0), closed, situation.closed)


def order_steps(
    grid: Grid, situation: Situation, target: Mask
) -> tuple[tuple[Operation, ...], Verdict]:
    """Returns the steps from the present state to `target`, and the verdict on where they end.

    Several ways of ordering are tried in turn. Raises `UnsafeError` if the checker refuses all.
    """
    start = judge(grid, situation, situation.closed)
    if (grid.starts & target & ~start.closed).any():
        for black_start in (at_once, in_sections):
            with contextlib.suppress(UnsafeError):
                steps = tuple(black_start(grid, situation, target))
                return steps, check_plan(grid, situation, steps)
    for order in (_greedy_order, _all_opens_first, _in_two_stages, _with_feeders_dark):
        try:
            steps = tuple(order(grid, situation, start, target))
            return steps, check_plan(grid, situation, steps)
        except HeldBackError:  # The other orders pick up more at once, so they would fail too.
            raise
        except UnsafeError as error:
            refusal = error
    raise refusal


def _greedy_order(
    grid: Grid, situation: Situation, state: Verdict, target: Mask
) -> list[Operation]:
    """Orders the steps greedily, to keep interruptions few and short. This is the usual order."""
    order = _GreedyOrder(grid, situation, target)
    steps: list[Operation] = []
    best = state
    while (state.closed != target).any():
        try:
            run, state = order.next_run(state)
        except UnsafeError:
            if order.held_back:
                raise HeldBackError(order.held_back, best.closed) from None
            raise
        steps += run
        served = (grid.weighted_load[each.tree.live].sum() for each in (best, state))
        best = state if best.defects or next(served) <= next(served) else best
    return steps


def _all_opens_first(
    grid: Grid, situation: Situation, start: Verdict, target: Mask
) -> list[Operation]:
    """Orders all the opens before all the closes.

    This suits an area whose load and generation keep each other within limits, and so must be
    transferred together.
    """
    return _down_then_up(grid, situation, start, start.closed & target, target)


def _in_two_stages(
    grid: Grid, situation: Situation, start: Verdict, target: Mask
) -> list[Operation]:
    """Orders the steps through a halfway state, for a dead area that needs two feeds at once.

    The area is picked up in separate parts, which are then joined.
    """
    has_loops = situation.meshed or grid.looped.any()
    for halfway in halfway_states(grid, situation, target) if has_loops else ():
        with contextlib.suppress(UnsafeError):
            steps = _greedy_order(grid, situation, start, halfway)
            return steps + _greedy_order(grid, situation, judge(grid, situation, halfway), target)
    raise UnsafeError("no safe order of steps leads to the state")


def _with_feeders_dark(
    grid: Grid, situation: Situation, start: Verdict, target: Mask
) -> list[Operation]:
    """Orders the steps with each feeder that changes switched off at its head meanwhile.

    This is the last resort, and costs two more operations for each such feeder.
    """
    kept = start.closed & target
    for node in grid.ends[:, start.closed != target].ravel().tolist():
        kept[[k for k in path_up(start.tree, node) if situation.operable[k]][-1:]] = False
    return _down_then_up(grid, situation, start, kept, target)


def _down_then_up(
    grid: Grid, situation: Situation, start: Verdict, kept: Mask, target: Mask
) -> list[Operation]:
    """Returns opens until only `kept` is closed, and then the closes that lead to `target`.

    The opens go from the sources outwards, and the closes from the far ends inwards.
    """

    def outwards(tree: Tree, edges: Mask) -> list[int]:
        return sorted(
            edges.nonzero()[0].tolist(),
            key=lambda k: max(len(path_up(tree, node)) for node in grid.ends[:, k]),
        )

    end = trace(grid.graph, target, grid.sources & ~situation.forbidden)
    return [
        *(Operation(k, False) for k in outwards(start.tree, start.closed & ~kept)),
        *(Operation(k, True) for k in reversed(outwards(end, target & ~kept))),
    ]


class _GreedyOrder:
    """Chooses the next few safe steps towards a target state, for `_greedy_order`."""

    def __init__(self, grid: Grid, situation: Situation, target: Mask) -> None:
        self.grid, self.situation, self.target = grid, situation, target
        self.roots = grid.sources & ~situation.forbidden
        self.barrier = barrier(grid, situation)
        self.healthy = reach(grid.graph, situation.closed & ~self.barrier, self.roots)
        # The latest refusal by a brief limit.
        self.held_back: BriefLimitError | None = None

    def next_run(self, state: Verdict) -> Run:
        """Returns the next steps and the state after them. Raises `UnsafeError` if none is safe.

        Isolating faults comes first, then opening dead switches, then closing. An open that
        interrupts supply comes last.
        """
        opens = (state.closed & ~self.target).nonzero()[0]
        if state.defects and len(opens):
            return self._open_at_once(state, self._isolating(opens.tolist()))
        dead = opens[~state.tree.live[self.grid.ends[0, opens]]]
        if len(dead):
            return self._open_at_once(state, dead.tolist())
        self.held_back = None
        if run := self._close(state) or self._synchronise(state) or self._parallel(state):
            return run
        if run := self._brief_parallel(state):
            return run
        # Some load must be interrupted. Prefer the smallest interruption that a close can follow at
        # once.
        fallback = None
        for step, after in self._interruptions(state, opens.tolist()):
            if len(after.tree.order) == len(state.tree.order):  # This open only breaks a loop.
                return [step], after
            if run := self._close(after):
                return [step, *run[0]], run[1]
            fallback = fallback or ([step], after)
        if fallback:
            return fallback
        raise UnsafeError("no safe order of steps leads to the state")

    def _isolating(self, opens: list[int]) -> list[int]:
        """Returns those of `opens` that isolate a fault, or else just the first of them."""
        return [k for k in opens if self.barrier[k]] or opens[:1]

    def _open_at_once(self, state: Verdict, edges: list[int]) -> Run:
        """Opens these edges without checking each step, and returns the steps and the new state."""
        closed = state.closed.copy()
        closed[edges] = False
        steps = [Operation(k, False) for k in edges]
        if not state.defects and not state.tree.live[self.grid.ends[:, edges]].any():
            return steps, replace(state, closed=closed)
        return steps, judge(self.grid, self.situation, closed, state)

    def _close(self, state: Verdict) -> Run | None:
        """Returns steps that end in the best safe close onto a dead area, or None if there is none.

        The close must be fed from a node that no later step interrupts. Each candidate is tried as
        it is, then with the area's load connected first, and then with the area cut back.
        """
        grid, live = self.grid, state.tree.live
        closes = (self.target & ~state.closed).nonzero()[0]
        if not len(closes):
            return None
        kept = state.closed & self.target
        settled = reach(grid.graph, kept, self.roots)
        ends = grid.ends[:, closes]
        ready = closes[(settled[ends] & ~live[ends[::-1]]).any(axis=0)].tolist()
        if len(ready) > 1:
            ready.sort(key=lambda k: self._gain(kept, k, settled), reverse=True)
        for way, k in itertools.product(("plain", "loaded", "staged"), ready):
            # Parts of the area that the target does not feed this way are cut off first, while they
            # are dead.
            area = self._area(state.closed, k, live)
            spare = (state.closed & ~self.target & area[grid.ends[0]]).nonzero()[0].tolist()
            run, before = self._open_at_once(state, spare) if spare else ([], state)
            if way == "staged":
                more, before = self._cut_back(before, k) if self.held_back else ([], before)
            else:
                more, before = self._load_while_dead(before, k) if way == "loaded" else ([], before)
            if (more or way == "plain") and (after := self._safely(before, Operation(k, True))):
                return [*run, *more, Operation(k, True)], after
        return None

    def _cut_back(self, state: Verdict, edge: int) -> Run:
        """Opens switches in a dead area until closing `edge` onto the rest keeps the brief limits.

        The parts that are cut off are picked up later, once the regulators upstream have stepped.
        """
        grid, steps = self.grid, list[Operation]()
        while True:
            try:
                check_step(grid, self.situation, state, Operation(edge, True))
            except BriefLimitError as error:
                closed = state.closed.copy()
                closed[edge] = True
                path = path_up(trace(grid.graph, closed, self.roots), error.node)
                below = path[: path.index(edge)] if edge in path else []
                if not (cut := [k for k in below if self.situation.operable[k]][:1]):
                    return [], state
                more, state = self._open_at_once(state, cut)
                steps += more
            except UnsafeError:
                return [], state
            else:
                return steps, state

    def _load_while_dead(self, state: Verdict, edge: int) -> Run:
        """Closes the target's switches inside the dead area behind `edge`, before the area is fed.

        Behind a regulator on a fixed tap, or with a capacitor, an area's voltage may be within
        limits only with its load connected.
        """
        grid, live = self.grid, state.tree.live
        dead = ~live[grid.ends].any(axis=0)
        area = self._area(self.target & dead, edge, live)
        inside = (self.target & ~state.closed & dead & area[grid.ends[0]]).nonzero()[0].tolist()
        closed = state.closed.copy()
        closed[inside] = True
        return [Operation(k, True) for k in inside], replace(state, closed=closed)

    def _synchronise(self, state: Verdict) -> Run | None:
        """Synchronises an island with the supply that takes it over, with no interruption."""
        grid, live = self.grid, state.tree.live
        ready = self.target & ~state.closed & grid.synchronising & live[grid.ends].all(axis=0)
        # Two islands that are both to end gain nothing from each other.
        ready &= reach(grid.graph, state.closed & self.target, self.roots)[grid.ends].any(axis=0)
        for k in ready.nonzero()[0].tolist():
            joined = self._safely(state, Operation(k, True))
            for start in paralleled(grid, joined.tree) if joined else ():
                assert joined is not None
                follow = Operation(start, False)
                if not self.target[start] and (after := self._safely(joined, follow)):
                    return [Operation(k, True), follow], after
        return None

    def _parallel(self, state: Verdict) -> Run | None:
        """Closes a switch between two live nodes, if the loop that it makes is allowed and safe.

        The loop is either part of the target, or the first half of a make-before-break transfer.
        """
        grid = self.grid
        ready = self.target & ~state.closed & (grid.looped | self.situation.meshed)
        if not ready.any():
            return None
        ready &= state.tree.live[grid.ends].all(axis=0)
        for k in ready.nonzero()[0].tolist():
            # A close that joins an island is left to `_synchronise`, which also makes the island's
            # reference follow.
            if (after := self._safely(state, Operation(k, True))) and not (
                after.defects or after.parallel
            ):
                return [Operation(k, True)], after
        return None

    def _brief_parallel(self, state: Verdict) -> Run | None:
        """Transfers load with no interruption: closes a tie, and opens a switch on its loop."""
        if not self.grid.parallel_s.any():
            return None
        ready = self.target & ~state.closed & state.tree.live[self.grid.ends].all(axis=0)
        for k in ready.nonzero()[0].tolist():
            joined = self._safely(state, Operation(k, True))
            if joined is None or joined.parallel is None:
                continue
            for opening in (Operation(j, False) for j in joined.parallel[0] if not self.target[j]):
                if after := self._safely(joined, opening):
                    return [Operation(k, True), opening], after
        return None

    def _area(self, closed: Mask, edge: int, beside: Mask) -> Mask:
        """Marks the nodes connected to the end of `edge` that is not in `beside`."""
        seeds = np.zeros(len(beside), bool)
        seeds[self.grid.ends[:, edge]] = True
        return reach(self.grid.graph, closed, seeds & ~beside)

    def _gain(self, kept: Mask, edge: int, settled: Mask) -> tuple[float, float]:
        """Scores a close by weighted load picked up: first of healthy customers, then of all."""
        area, weighted_load = self._area(kept, edge, settled), self.grid.weighted_load
        return weighted_load[area & self.healthy].sum(), weighted_load[area].sum()

    def _interruptions(
        self, state: Verdict, opens: list[int]
    ) -> Iterator[tuple[Operation, Verdict]]:
        """Yields the safe opens and the states after them, those that drop the least load first."""

        def left_live(edge: int) -> float:
            closed = state.closed.copy()
            closed[edge] = False
            return float(self.grid.weighted_load[reach(self.grid.graph, closed, self.roots)].sum())

        for k in sorted(opens, key=left_live, reverse=True) if len(opens) > 1 else opens:
            if after := self._safely(state, Operation(k, False)):
                yield Operation(k, False), after

    def _safely(self, state: Verdict, step: Operation) -> Verdict | None:
        """Returns the state after a step, or None if the checker refuses the step."""
        try:
            return check_step(self.grid, self.situation, state, step)
        except BriefLimitError as error:
            self.held_back = error
        except UnsafeError:
            pass
        return None
