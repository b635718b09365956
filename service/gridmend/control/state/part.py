"""The base of each part of the control state. A part tells its watchers when it changes.

The live model is costly to work out, so it is cached. Its cache watches the parts that it is made
from, and so no code that writes the state has to remember to clear it.
"""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias, TypeVar

T = TypeVar("T")

KEPT = "kept"
Kept: TypeAlias = Annotated[T, KEPT]
"""Marks a field that outlives the process. It is on the disk before the next command leaves."""

Names: TypeAlias = dict[str, None]
"""A set of names that keeps its order, so that a replay gives the same messages."""

Watcher: TypeAlias = Callable[[Any], None]
"""Is called with the dictionary key that has changed, or with None for a plain field."""

_ABSENT: Any = object()


class Part:
    """A dataclass whose fields hold frozen values, or dictionaries of frozen values."""

    _watchers: tuple[Watcher, ...] = ()

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, dict):
                vars(self)[name] = _WatchedDict(self, value)

    def watch(self, watcher: Watcher) -> None:
        vars(self)["_watchers"] = (*self._watchers, watcher)

    def tell_watchers(self, key: object) -> None:
        for watcher in self._watchers:
            watcher(key)

    if not TYPE_CHECKING:  # If mypy saw this method, it would accept a misspelt field.

        def __setattr__(self, name: str, value: Any) -> None:
            old = vars(self).get(name)
            if value is old:
                vars(self)[name] = value
                return
            vars(self)[name] = _WatchedDict(self, value) if isinstance(value, dict) else value
            if self._watchers and value != old:
                tables = [table for table in (old, value) if isinstance(table, dict)]
                for key in set().union(*tables) or (None,):
                    self.tell_watchers(key)


class _WatchedDict(dict[Any, Any]):
    """A dictionary that tells its part's watchers of each entry that changes."""

    def __init__(self, part: Part, entries: Mapping[Any, Any]) -> None:
        super().__init__(entries)
        self._part = part

    def __setitem__(self, key: Any, value: Any) -> None:
        old = self.get(key, _ABSENT)
        super().__setitem__(key, value)
        if self._part._watchers and old != value:
            self._part.tell_watchers(key)

    def __delitem__(self, key: Any) -> None:
        super().__delitem__(key)
        self._part.tell_watchers(key)

    def pop(self, key: Any, default: Any = _ABSENT) -> Any:
        if key not in self and default is not _ABSENT:
            return default
        value = self[key]
        del self[key]
        return value

    def update(self, entries: Mapping[Any, Any]) -> None:  # type: ignore[override]
        for key, value in entries.items():
            self[key] = value

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)  # A copy that goes to a solver's process is a plain dictionary.

    # These would change entries without telling the watchers.
    clear = popitem = setdefault = __ior__ = None  # type: ignore[assignment]
