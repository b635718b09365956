"""Finds the table in a CSV file: its separator, its headings and its rows."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from gridmend.formats.forecast.columns import MAX_HEADING, Elements, time_role
from gridmend.formats.forecast.options import check_size
from gridmend_contracts import InputError

_SEPARATORS = ",;\t|"
_MAX_TITLE_ROWS = 100
_TOTAL = re.compile(r"(?i)(grand |sub)?(total|sum|summe|gesamt|average|mean|avg|max|min|peak)")
_NEEDED = "a `time` column, and a column in kW for each `load:ID` or `source:ID`"


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    separator: str
    header: Row
    units: list[str]  # From a row under the headings, in lower case. Empty where there is none.
    rows: list[Row]  # Each has as many cells as the header.

    def column(self, at: int) -> list[str]:
        return [row.cells[at] for row in self.rows]


def read_table(text: str, elements: Elements, notes: list[str]) -> Table:
    """Reads the table, without titles, empty rows, repeated headings and totals."""
    if not text.strip():
        raise InputError(f"the file is empty; a forecast has {_NEEDED}")
    separator, header = _find_header(text, elements)
    width, rows = len(header.cells), list[Row]()
    for row in _rows(text, separator):
        if row.line <= header.line or row.cells == header.cells:
            continue
        if any(row.cells[width:]):
            raise InputError(
                f"line {row.line}: it has {len(row.cells)} cells, and there are {width} headings;"
                f" put quotes round any value that holds {separator!r}"
            )
        # A comment begins with `#`, and so does a spreadsheet's error.
        if not (row.cells[0].startswith("# ") or row.cells[0] == "#"):
            rows.append(Row(row.line, (row.cells + [""] * width)[:width]))
        check_size(len(rows), width)
    units = [""] * width
    if rows and not re.search(r"\d", "".join(rows[0].cells)):
        units = [cell.strip("()[]- ").lower() for cell in rows.pop(0).cells]
    times = [at for at, cell in enumerate(header.cells) if time_role(cell)] or [0]
    while rows and _is_footer(rows[-1], times):
        notes.append(f"line {rows.pop().line} is left out: it has no time")
    if not rows:
        raise InputError(f"there are no rows under the headings on line {header.line}")
    return Table(separator, header, units, rows)


def _is_footer(row: Row, times: list[int]) -> bool:
    time = " ".join(row.cells[at] for at in times).strip()
    is_remark = time[:1].isalpha() and sum(map(bool, row.cells)) == 1
    return is_remark or bool(_TOTAL.match(time)) or not re.search(r"\d", time)


def _rows(text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if any(stripped := [cell.strip() for cell in cells]):
                yield Row(line, stripped)
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"line {line}: a cell is too long, or its quote is not closed") from None


def _find_header(text: str, elements: Elements) -> tuple[str, Row]:
    """Returns the separator and the row that give the most headings that are understood."""
    best, most = None, (False, 0)
    for separator in (mark for mark in _SEPARATORS if mark in text):
        rows = islice(_rows(text, separator), _MAX_TITLE_ROWS)
        try:
            for row in rows:
                cells = [" ".join(cell[:MAX_HEADING].split()) for cell in row.cells]
                timed = any(time_role(cell) for cell in cells)
                # A number may be a load's id, so it is a heading only beside a time's heading.
                named = [c for c in cells if timed or c[:1].isalpha()]
                score = (timed, sum(map(elements.is_heading, named)))
                if len(cells) > 1 and score[1] and score > most:
                    best, most = (separator, Row(row.line, cells)), score
                if most[0] and best and row.line >= best[1].line:
                    break
        except InputError:  # With a wrong separator, a whole line is one cell.
            continue
    if best is None:
        first = text.strip().partition("\n")[0]
        raise InputError(f"no row has the headings, which are {_NEEDED}; it begins {first[:60]!r}")
    return best
