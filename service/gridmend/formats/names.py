"""Finding an id as a person typed it, and making one that is free."""

from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Self

from gridmend_contracts import Branch, Switch
from gridmend_contracts.parts import Part


@dataclass(frozen=True)
class Names:
    """The ids of one kind of element."""

    kind: str
    any_case: bool
    exact: dict[str, str]  # By id or alias.
    lowered: dict[str, str]

    @classmethod
    def of(cls, kind: str, parts: Iterable[Part | Switch], any_case: bool) -> Self:
        exact = {
            name: part.id
            for part in parts
            for name in (part.id, *(part.aliases if isinstance(part, Branch) else ()))
        }
        return cls(kind, any_case, exact, {name.lower(): found for name, found in exact.items()})

    def fold(self, name: str) -> str:
        return name.lower() if self.any_case else name

    def find(self, name: str) -> str | None:
        return self.exact.get(name) or (self.lowered.get(name.lower()) if self.any_case else None)

    def absent(self, name: str) -> str:
        """Says that there is no such id, and which is nearest."""
        # A line is often typed from its other end.
        turned = "-".join(reversed(name.lower().split("-")))
        near = [turned] if turned in self.lowered else get_close_matches(name.lower(), self.lowered)
        hint = f" (did you mean {self.lowered[near[0]]!r}?)" if near else ""
        return f"there is no {self.kind} {name!r}{hint}"


def fresh_id(name: str, taken: set[str]) -> str:
    """The name, or else `NAME.2` and so on. It is added to `taken`."""
    found, count = name, 1
    while found in taken:
        count += 1
        found = f"{name}.{count}"
    taken.add(found)
    return found
