"""A small cache for power flows and other results that are slow to compute."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Answer = TypeVar("Answer")


class Recent(Generic[Answer]):
    """A cache of up to `most` results, which drops the least recently used one when it is full."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._answers: dict[Hashable, Answer] = {}

    def get(self, key: Hashable, work_out: Callable[[], Answer]) -> Answer:
        answers = self._answers
        answers[key] = answer = answers.pop(key) if key in answers else work_out()
        if len(answers) > self._most:
            del answers[next(iter(answers))]
        return answer
