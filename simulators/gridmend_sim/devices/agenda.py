"""The simulator's virtual clock, with its queue of scheduled actions."""

import heapq
from collections.abc import Callable
from itertools import count


class Agenda:
    """A queue of actions, each due at a virtual time.

    Actions that are due at the same time run in the order in which they were added.
    """

    def __init__(self) -> None:
        self.now_s = 0.0
        self._heap: list[tuple[float, int, Callable[[], object]]] = []
        self._order = count()

    def at(self, at_s: float, action: Callable[[], object]) -> None:
        heapq.heappush(self._heap, (max(at_s, self.now_s), next(self._order), action))

    def after(self, delay_s: float, action: Callable[[], object]) -> None:
        self.at(self.now_s + delay_s, action)

    def due_s(self) -> float | None:
        return self._heap[0][0] if self._heap else None

    def advance(self, now_s: float) -> None:
        """Runs every action that is due by `now_s`, and moves the clock to that time."""
        while self._heap and self._heap[0][0] <= now_s:
            self.step()
        self.skip_to(now_s)

    def step(self) -> None:
        """Runs the next action."""
        self.now_s, _, action = heapq.heappop(self._heap)
        action()

    def skip_to(self, now_s: float) -> None:
        """Moves the clock forward without running anything.

        The caller must not skip past the time of the next action.
        """
        self.now_s = max(self.now_s, now_s)
