"""Runs the proof on a second thread, beside the search.

The compiled kernels of both release Python's global interpreter lock, so they run in parallel.
"""

import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

from gridmend.network.model import Grid
from gridmend.planning.methods.registry import run_method
from gridmend.planning.problem import Limit, Problem
from gridmend.planning.proof.prover import Prover
from gridmend_contracts import Plan

# The share of the budget for which the search runs alone. Most searches end within it, and the
# others find a good plan for the proof to start from.
_HEAD_START = 0.05
_LEAST_HEAD_START_S = 0.05  # A search with less time than this must not share the processor.
_CONCEDING = 0.25  # In this last share of the budget, the proof aims for an ever looser bound.
# The share of the budget for which the search may go on saving operations in a proven plan.
_PATIENCE = 0.25
_POLL_S = 0.002


def proven_plans(
    grid: Grid, problem: Problem, limit: Limit, settled: Callable[[], object]
) -> Iterator[Plan]:
    """Yields the search's plans, and then each better plan or tighter bound from the proof.

    `settled` is called once, when the search has ended.
    """
    proof = _Proof(grid, problem, limit)
    try:
        for plan in run_method(grid, problem, replace(limit, stop=proof.ends_search)):
            proof.take(plan)
            yield (given := proof.best())
        if (latest := proof.best()) != given:
            yield (given := latest)
        settled()
        is_last = False
        # Once the plan is proven, wait for fewer operations only if the proof found it. The search
        # has already saved what it could in its own plan.
        while not is_last and not (given.proven and given.steps == plan.steps):
            is_last = limit.stop() or not proof.wait()
            if (latest := proof.best()) != given:
                yield (given := latest)
    finally:
        proof.is_halted = True


class _Proof:
    """The proof's thread, and the rules for when it starts and when it stops the search."""

    def __init__(self, grid: Grid, problem: Problem, limit: Limit) -> None:
        self.is_halted = False
        self._grid, self._problem, self._limit = grid, problem, limit
        self._searched: Plan | None = None
        self._prover: Prover | None = None
        self._thread = threading.Thread(target=self._run, name="proof")
        self._patient_until_s = 0.0

    def take(self, plan: Plan) -> None:
        """Hands the search's latest plan to the proof."""
        self._searched, spent_s = plan, self._spent_s()
        self._patient_until_s = spent_s + max(spent_s, _PATIENCE * self._problem.budget_s)
        if self._prover:
            self._prover.incumbent = plan
            self.is_halted |= plan.proven  # All reachable load is served.

    def best(self) -> Plan:
        assert self._searched is not None
        return self._prover.best() if self._prover else self._searched

    def ends_search(self) -> bool:
        """Whether the search should stop now.

        Once the best plan is proven, the search goes on only while it may soon save an operation.
        The search calls this often, so this is also where the proof's thread is started.
        """
        if self._limit.stop():
            return True
        if prover := self._prover:
            return prover.is_complete or (prover.is_met and self._spent_s() > self._patient_until_s)
        if self._spent_s() > max(_HEAD_START * self._problem.budget_s, _LEAST_HEAD_START_S):
            self._begin()
        return False

    def wait(self) -> bool:
        """Waits briefly for the proof. Returns False once it has ended or its time is up."""
        self._begin()
        if self._thread.is_alive() and self._left_s() > 0:
            self._thread.join(_POLL_S)
        return self._thread.is_alive() and self._left_s() > 0

    def _begin(self) -> None:
        plan = self._searched
        if not self._prover and plan and not plan.proven and self._left_s() > 2 * _POLL_S:
            self._prover = Prover(self._grid, self._problem, plan)
            self._thread.start()

    def _run(self) -> None:
        assert self._prover is not None
        for _ in self._prover.run(self._conceded):
            if self.is_halted or self._left_s() <= 0:
                return

    def _conceded(self) -> float:
        return min(max(1 - self._left_s() / (_CONCEDING * self._problem.budget_s), 0), 1)

    def _left_s(self) -> float:
        return self._limit.deadline - time.perf_counter()

    def _spent_s(self) -> float:
        return self._problem.budget_s - self._left_s()
