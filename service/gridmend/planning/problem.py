"""The planner's inputs: the problem to solve, and the limit on how long to work on it."""

import time
from collections.abc import Callable, Sized
from dataclasses import dataclass, field, replace

from gridmend.checks.limits import AsFound, ModelErrors
from gridmend.network.jit import Mask
from gridmend.network.pool import Pool
from gridmend.network.situation import Situation
from gridmend_contracts.chance import ChanceOptions
from gridmend_contracts.plan import MethodName, Objective


@dataclass(frozen=True, eq=False)
class Problem:
    """A request for a plan: the situation, the objective, the method and the time budget."""

    situation: Situation
    budget_s: float
    max_operations: int | None = None
    hint: Mask | None = None  # A state to start warm from, such as the end of the last plan.
    target: Mask | None = None  # Order the steps to this state, and search for no other.
    accepts_target: bool = False  # Go to the target even if its worst case is past a limit.
    method: MethodName = "auto"
    objective: Objective = "restore"
    pool: Pool | None = None  # The generators' present data. None means the file's.
    # Only a plan that serves more weighted load than this is wanted, so there may be none.
    to_beat: float | None = None
    as_found: AsFound | None = None  # Violations from before the incident. The file's if absent.
    model_errors: ModelErrors = field(default_factory=dict)
    # This is the crews' stage: `situation` has manual switches among those that are operable.
    crews: bool = False
    # The hint comes from a full search of a similar problem, so a short search will do.
    searched: bool = False
    # Yield the default method's plan first, in case the chosen method finds none in time.
    standby: bool = False
    # Loads that may not be curtailed, whatever the network file says.
    fixed_loads: frozenset[str] = frozenset()
    chance: ChanceOptions = field(default_factory=ChanceOptions)

    def within_cap(self, steps: Sized) -> bool:
        """Returns whether these steps are no more than `max_operations`."""
        return self.max_operations is None or len(steps) <= self.max_operations


@dataclass(frozen=True)
class Limit:
    """When a solve must end.

    If `max_work` is set, the solve ends after that much search work. Otherwise it ends at
    `deadline` (a `time.perf_counter` value), or when `stop` returns true.
    """

    deadline: float
    max_work: int | None
    stop: Callable[[], bool]
    patience: float | None = None  # Overrides how much work without improvement ends a search.

    def is_past(self) -> bool:
        """Returns whether the time is up or a stop was requested. Always false with `max_work`.

        This is for stages outside the search, whose effort `max_work` does not count.
        """
        return self.max_work is None and (self.stop() or time.perf_counter() > self.deadline)

    def part(self, share: float) -> "Limit":
        """Returns the limit for a stage that may take this share of the time that is left."""
        if share == 1:
            return self
        left_s = max(self.deadline - time.perf_counter(), 0)
        return replace(self, deadline=self.deadline - (1 - share) * left_s)
