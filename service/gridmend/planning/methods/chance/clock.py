"""Shares the time budget among the stages of the method."""

import math
import time
from dataclasses import replace

from gridmend.planning.problem import Limit, Problem

_SEARCH_S = 2.0


def left_s(limit: Limit) -> float:
    """Returns the seconds left, or infinity if the limit counts work and not time."""
    if limit.max_work is not None:
        return math.inf
    return 0.0 if limit.stop() else max(limit.deadline - time.perf_counter(), 0.0)


def for_one_search(problem: Problem, limit: Limit, share: float) -> tuple[Problem, Limit]:
    """Returns the problem and limit for one short run of the default search.

    The run gets at most `share` of the time that is left.
    """
    seconds = min(_SEARCH_S, share * left_s(limit))
    deadline = time.perf_counter() + seconds
    return replace(problem, budget_s=seconds), replace(limit, deadline=deadline)
