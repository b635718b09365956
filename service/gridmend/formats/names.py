"""Looks up element ids as a person typed them, and makes new ids that are unique."""

from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Self

from gridmend_contracts import Branch, Switch
from gridmend_contracts.parts import Part


@dataclass(frozen=True)
class Names:
    """A lookup table for the ids of one kind of element, such as all the buses."""

    kind: str
    any_case: bool
    exact: dict[str, str]  # Maps each id and each alias to the element's id.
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
        """Returns the name in lower case if letter case is ignored, and unchanged otherwise."""
        return name.lower() if self.any_case else name

    def find(self, name: str) -> str | None:
        """Returns the id of the element that has this id or alias, or None."""
        return self.exact.get(name) or (self.lowered.get(name.lower()) if self.any_case else None)

    def absent(self, name: str) -> str:
        """Returns the error text for an unknown id, with the most similar id as a suggestion."""
        # People often type a line's id backwards, as 8-7 for 7-8.
        turned = "-".join(reversed(name.lower().split("-")))
        near = [turned] if turned in self.lowered else get_close_matches(name.lower(), self.lowered)
        hint = f" (did you mean {self.lowered[near[0]]!r}?)" if near else ""
        return f"there is no {self.kind} {name!r}{hint}"


def fresh_id(name: str, taken: set[str]) -> str:
    """Returns the first of `NAME`, `NAME.2`, `NAME.3` and so on that is not in `taken`.

    The id is added to `taken`.
    """
    found, count = name, 1
    while found in taken:
        count += 1
        found = f"{name}.{count}"
    taken.add(found)
    return found
