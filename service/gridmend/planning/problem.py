"""What the planner is asked."""

from dataclasses import dataclass
from typing import Literal

from gridmend.grid.jit import Mask
from gridmend.grid.situation import Situation


@dataclass(frozen=True, eq=False)
class Problem:
    situation: Situation
    budget_s: float
    max_operations: int | None = None
    hint: Mask | None = None  # A state to start warm from, such as the end of the last plan.
    target: Mask | None = None  # Order the steps to this state, and search for no other.
    method: Literal["auto", "sdp", "milp"] = "auto"  # What chooses the islands.
