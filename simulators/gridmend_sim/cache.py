"""A small cache for power flows and other results that are slow to compute."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Result = TypeVar("Result")


class LruCache(Generic[Result]):
    """A cache of up to `most` results, which drops the least recently used one when it is full."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._results: dict[Hashable, Result] = {}

    def get(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        results = self._results
        results[key] = result = results.pop(key) if key in results else compute()
        if len(results) > self._most:
            del results[next(iter(results))]
        return result
