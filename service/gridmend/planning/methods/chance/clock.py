"""The time that a limit leaves. One that counts work sets no time."""

import math
import time
from dataclasses import replace

from gridmend.planning.problem import Limit, Problem

_SEARCH_S = 2.0


def left_s(limit: Limit) -> float:
    if limit.max_work is not None:
        return math.inf
    return 0.0 if limit.stop() else max(limit.deadline - time.perf_counter(), 0.0)


def briefly(problem: Problem, limit: Limit, share: float) -> tuple[Problem, Limit]:
    """For one run of the default search, with at most this share of the time that is left."""
    seconds = min(_SEARCH_S, share * left_s(limit))
    deadline = time.perf_counter() + seconds
    return replace(problem, budget_s=seconds), replace(limit, deadline=deadline)
