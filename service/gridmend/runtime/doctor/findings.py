"""What a check found."""

from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

Level = Literal["ok", "warn", "fail"]


class Finding(NamedTuple):
    check: str
    level: Level
    text: str
    advice: str = ""
    items: tuple[str, ...] = ()


def if_any(
    items: Iterable[str], check: str, level: Level, text: str, advice: str
) -> Iterator[Finding]:
    if listed := tuple(items):
        yield Finding(check, level, f"{text}: {len(listed)}", advice, listed)
