"""Runs a proof on a second thread beside the search. The kernels of both release the GIL."""

import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

from gridmend.grid.model import Grid
from gridmend.planning.methods import run_method
from gridmend.planning.problem import Limit, Problem
from gridmend.planning.proof.prover import Prover
from gridmend_contracts import Plan

_HEAD_START = 0.05  # Of the budget. Most searches end within it, and the rest find a good cutoff.
_LEAST_HEAD_START_S = 0.01
_CONCEDING = 0.25  # In this last share of the budget, a proof settles for ever less.
_PATIENCE = 0.25  # Of the budget.
_POLL_S = 0.002


def proven_plans(
    grid: Grid, problem: Problem, limit: Limit, settled: Callable[[], object]
) -> Iterator[Plan]:
    """The search's plans, and then those that the proof adds. `settled` is called in between."""
    beside: _Beside | None = None

    def stop() -> bool:
        return limit.stop() or (beside is not None and beside.is_search_needless())

    try:
        for plan in run_method(grid, problem, replace(limit, stop=stop)):
            if beside is None and not plan.proven:
                beside = _Beside(Prover(grid, problem, plan), limit.deadline, problem.budget_s)
            if beside is not None:
                beside.take(plan)
            yield plan if beside is None else beside.prover.best()
        if beside is None:
            settled()
            return
        yield (given := beside.prover.best())
        settled()
        while True:
            # Operations are worth waiting for only in a plan that the search never worked on.
            is_done = given.proven and given.steps == plan.steps
            is_last = is_done or limit.stop() or not beside.wait()
            if (latest := beside.prover.best()) != given:
                yield (given := latest)
            if is_last:
                return
    finally:
        if beside is not None:
            beside.halt()
            beside.wait()


class _Beside:
    def __init__(self, prover: Prover, deadline: float, budget_s: float) -> None:
        self.prover, self._deadline, self._budget_s = prover, deadline, budget_s
        self._halted, self._may_begin = False, threading.Event()
        self._search_until = deadline
        self._thread = threading.Thread(target=self._run, name="proof")
        self._thread.start()

    def take(self, plan: Plan) -> None:
        self.prover.incumbent = plan
        spent_s = self._budget_s - self._left_s()
        self._search_until = time.perf_counter() + max(spent_s, _PATIENCE * self._budget_s)
        if plan.proven:  # All reachable load is served.
            self.halt()

    def is_search_needless(self) -> bool:
        """Once the bound is met, the search goes on only while it may soon save an operation."""
        is_stale = self.prover.is_met and time.perf_counter() > self._search_until
        return self.prover.is_complete or is_stale

    def halt(self) -> None:
        self._halted = True
        self._may_begin.set()

    def wait(self) -> bool:
        """Waits a moment. False once the proof has ended or its time is up."""
        self._may_begin.set()
        self._thread.join(_POLL_S)
        return self._thread.is_alive() and self._left_s() > 0

    def _left_s(self) -> float:
        return self._deadline - time.perf_counter()

    def _conceded(self) -> float:
        return min(max(1 - self._left_s() / (_CONCEDING * self._budget_s), 0), 1)

    def _run(self) -> None:
        head_start_s = max(_HEAD_START * self._budget_s, _LEAST_HEAD_START_S)
        self._may_begin.wait(min(self._left_s() - self._budget_s + head_start_s, 1.0))
        steps = self.prover.run(self._conceded)
        while not self._halted and self._left_s() > 0 and next(steps, True) is None:
            pass
