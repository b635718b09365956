"""The timeline: a log of what happened in the field, for people to read."""

from typing import NamedTuple


class Entry(NamedTuple):
    at_s: float
    kind: str
    text: str

    def __str__(self) -> str:
        return f"{self.at_s:9.3f} s  {self.kind:<10} {self.text}"
