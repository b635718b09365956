"""Splits an OpenDSS script into statements, and a statement into parameters, as OpenDSS does."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

_WORD = r"""
    "[^"]*"? | '[^']*'? | \([^)]*\)? | \[[^\]]*\]? | \{[^}]*\}? | (?:(?!//)[^ \t,=!])+
"""
_PARAMETER = re.compile(
    rf"[ \t,]* (?!//) (?: (?>({_WORD})) [ \t]*=[ \t]* ({_WORD})? | ({_WORD}) )", re.VERBOSE
)
_CLOSING = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}


class Parameter(NamedTuple):
    name: str  # In lower case. Empty for one that is given by position.
    text: str  # With its quotes or brackets.

    @property
    def value(self) -> str:
        return _bare(self.text)

    def __str__(self) -> str:
        return f"{self.name}={self.text}" if self.name else self.text


def statements(text: str) -> Iterator[tuple[int, str]]:
    """Yields the number and text of each line that is not blank or in a block comment."""
    commented = False
    for number, line in enumerate(text.split("\n"), 1):
        line = line.replace("\xa0", " ").strip()
        commented |= line.startswith("/*")
        if line and not commented:
            yield number, line
        commented &= "*/" not in line


def split(line: str) -> list[Parameter]:
    found, at = [], 0
    while match := _PARAMETER.match(line, at):
        name, value, alone = match.groups()
        found.append(Parameter(_bare(name or "").lower(), alone or value or '""'))
        at = match.end()
    return found


def join(parameters: Iterable[Parameter]) -> str:
    return " ".join(map(str, parameters))


def expand(word: str, names: list[str]) -> str | None:
    """Expands a shortened name to the first of `names` that begins with it, as OpenDSS does."""
    if word in names:
        return word
    return next((name for name in names if word and name.startswith(word)), None)


def _bare(text: str) -> str:
    closing = _CLOSING.get(text[:1])
    return text[1:].removesuffix(closing) if closing else text
