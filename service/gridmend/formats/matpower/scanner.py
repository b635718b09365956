"""Splits MATLAB text into tokens: numbers, names, quoted text and symbols."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from gridmend.formats.matpower.limits import MAX_TOKENS, CaseError

_TOKEN = re.compile(
    r"""
    (?P<gap>(?:[^\S\n]++|\.\.\.[^\n]*+\n?)*+)
    (?:(?P<number>(?:[0-9]++(?:\.(?![*/^]|\.\.)[0-9]*+)?|\.[0-9]++)(?:[eEdD][-+]?[0-9]++)?)
      |(?P<name>[A-Za-z][A-Za-z0-9_]*+(?:\.[A-Za-z][A-Za-z0-9_]*+)*+)
      # A quote that touches the end of a value transposes it, and starts no text.
      |(?P<text>(?<![\w)\]}.'])'(?:[^'\n]++|'')*+'|"(?:[^"\n]++|"")*+")
      |(?P<newline>(?:[%\#][^\n]*+)?\n)
      |(?P<eof>(?:[%\#][^\n]*+)?\Z)
      |(?P<symbol>\.[*/^']|.))
    """,
    re.VERBOSE,
)
_PLAIN_ROW = re.compile(
    r"[ \t]*+([-+.0-9I][-+.0-9eEInf \t,]{0,2000}+)(?:;?[ \t]*+(?:%[^\n]*+)?\n|;)"
)
_BLOCK_MARK = re.compile(r"^[^\S\n]*+[%#]([{}])[^\S\n]*+$", re.MULTILINE)


class Token(NamedTuple):
    kind: str
    text: str
    line: int
    start: int
    spaced: bool
    """True if a space comes before the token. Spaces separate the cells of a matrix."""

    def __str__(self) -> str:
        ends = {"newline": "the end of the line", "eof": "the end of the file"}
        return ends.get(self.kind, repr(self.text[:40]))


class Scanner:
    """Reads tokens from the text one at a time. `token` is the next one, not yet taken."""

    def __init__(self, text: str) -> None:
        self._text = _without_block_comments(text)
        self._position = 0
        self._line = 1
        self._count = 0
        self.token = self._scan()

    def take(self) -> Token:
        taken, self.token = self.token, self._scan()
        return taken

    def accept(self, text: str) -> bool:
        """Takes the next token if it is `text`, and returns whether it did."""
        if self.token.text != text:
            return False
        self.take()
        return True

    def expect(self, text: str) -> None:
        if not self.accept(text):
            raise self.unexpected(repr(text))

    def unexpected(self, wanted: str) -> CaseError:
        return CaseError(self.token.line, f"expected {wanted}, found {self.token}")

    def space_follows(self) -> bool:
        return self._text[self._position : self._position + 1].isspace()

    def plain_rows(self) -> Iterator[tuple[list[float], int]]:
        """Takes matrix rows that hold only plain numbers, and yields each with its line.

        This is a shortcut for speed. Nearly all of a case is such rows, and reading them token by
        token takes many times longer.
        """
        position, line = self.token.start, self.token.line
        while row := _PLAIN_ROW.match(self._text, position):
            try:
                cells = list(map(float, row[1].replace(",", " ").split()))
            except ValueError:
                break
            yield cells, line
            position = row.end()
            line += self._text[position - 1] == "\n"
        if position != self.token.start:
            self._position, self._line = position, line
            self.token = self._scan()

    def _scan(self) -> Token:
        self._count += 1
        if self._count > MAX_TOKENS:
            raise CaseError(self._line, f"more than {MAX_TOKENS:,} tokens outside plain rows")
        found = _TOKEN.match(self._text, self._position)
        assert found and found.lastgroup  # The last alternative takes any character.
        kind, gap = found.lastgroup, found["gap"]
        line = self._line + gap.count("\n")
        self._position, self._line = found.end(), line + (kind == "newline")
        return Token(kind, found[kind], line, found.start(kind), bool(gap))


def _without_block_comments(text: str) -> str:
    """Removes `%{ ... %}` comments but keeps their line breaks, so line numbers stay right."""
    if "%{" not in text and "#{" not in text:
        return text
    kept: list[str] = []
    depth = start = 0
    for mark in _BLOCK_MARK.finditer(text):
        if mark[1] == "{":
            if depth == 0:
                kept.append(text[start : mark.start()])
                start = mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if depth == 0:
                kept.append("\n" * text.count("\n", start, mark.end()))
                start = mark.end()
    if depth:
        raise CaseError(text.count("\n", 0, start) + 1, "this block comment is never closed")
    return "".join([*kept, text[start:]])
