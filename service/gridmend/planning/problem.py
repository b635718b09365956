"""What the planner is asked."""

import time
from collections.abc import Callable, Sized
from dataclasses import dataclass, field, replace

from gridmend.checks.limits import AsFound
from gridmend.network.jit import Mask
from gridmend.network.pool import Pool
from gridmend.network.situation import Situation
from gridmend_contracts.chance import ChanceOptions
from gridmend_contracts.plan import MethodName, Objective


@dataclass(frozen=True, eq=False)
class Problem:
    situation: Situation
    budget_s: float
    max_operations: int | None = None
    hint: Mask | None = None  # A state to start warm from, such as the end of the last plan.
    target: Mask | None = None  # Order the steps to this state, and search for no other.
    accepts_target: bool = False  # The target may have a worst case that is past a limit.
    method: MethodName = "auto"
    objective: Objective = "restore"
    pool: Pool | None = None  # The generators as they are now. As the file has them if absent.
    to_beat: float | None = None  # Only a plan of more worth is wanted, so there may be none.
    as_found: AsFound | None = None  # Violations from before the incident. The file's if absent.
    searched: bool = False  # The hint is from a whole search of much the same problem.
    standby: bool = False  # The default's plan comes first, in case the method gives none in time.
    fixed_loads: frozenset[str] = frozenset()  # They may not be curtailed, whatever the file says.
    chance: ChanceOptions = field(default_factory=ChanceOptions)

    def within_cap(self, steps: Sized) -> bool:
        return self.max_operations is None or len(steps) <= self.max_operations


@dataclass(frozen=True)
class Limit:
    """When a solve must end: by the clock or when told to, or else after so much search."""

    deadline: float
    max_work: int | None
    stop: Callable[[], bool]
    patience: float | None = None  # The fruitless work that ends a search, if not the usual.

    def is_past(self) -> bool:
        """For work outside the search, which `max_work` does not count."""
        return self.max_work is None and (self.stop() or time.perf_counter() > self.deadline)

    def part(self, share: float) -> "Limit":
        """The limit for a stage that may take this share of the time that is left."""
        if share == 1:
            return self
        left_s = max(self.deadline - time.perf_counter(), 0)
        return replace(self, deadline=self.deadline - (1 - share) * left_s)
