"""Reads the numbers of a table, with whichever decimal and thousands marks it uses."""

import math
import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from gridmend.formats.forecast.options import MAX_KW, DecimalMark
from gridmend.formats.forecast.table import Table
from gridmend.network.jit import Floats
from gridmend_contracts import InputError

_MISSING = re.compile(r"(?i)|[-?\u2013\u2014]+|n/?a|nan|null|none|#[a-z/0]+[!?]?|-9999(\.0*)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_UNIT = re.compile(r"(?i)(?<=\d)\s?([km]?wh?)$")
_PLAIN = re.compile(r"[-+0-9.eE]*")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    marks = f"[{thousands} '\u2019]"
    whole = rf"(?:\d*|[1-9]\d{{0,2}}(?:{marks}\d{{2,3}})*{marks}\d{{3}})"
    return re.compile(rf"(?=\D*\d)[+-]?{whole}(?:[{decimal}]\d*)?(?:[eE][+-]?\d+)?")


_NUMBER = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}


@dataclass(frozen=True)
class Decimal:
    """A table's decimal mark, and how that is known."""

    mark: DecimalMark
    reason: str = ""


def find_decimal(table: Table, columns: list[int], given: DecimalMark | None) -> Decimal:
    """Returns the decimal mark, from the first number that can be read in only one way."""
    if given:
        return Decimal(given, f"--decimal is {given}")
    doubt = None
    for line, cells in table.rows:
        for text in (_tidy(cells[at]) for at in columns if not cells[at].isdecimal()):
            if _EITHER.fullmatch(text):
                # Nobody who writes thousands with a point separates cells with a comma.
                if not doubt and not (table.separator == "," and "." in text):
                    doubt = line, text
                continue
            fits: list[DecimalMark] = [m for m in ("point", "comma") if _NUMBER[m].fullmatch(text)]
            if len(fits) == 1:
                return Decimal(fits[0], f"{text!r} on line {line} has a decimal {fits[0]}")
    if doubt:
        line, text = doubt
        raise InputError(
            f"line {line}: {text!r} could be {text.replace(',', '.')} or"
            f" {re.sub('[.,]', '', text)}; give --decimal point or --decimal comma"
        )
    return Decimal("point")


def read_numbers(table: Table, at: int, unit: str, decimal: Decimal) -> Floats:
    """Returns a column's numbers, with NaN where a cell is empty or says that it has no value."""
    cells = table.column(at)
    plain = (
        cells if decimal.mark == "point" else [c.replace(".", "!").replace(",", ".") for c in cells]
    )
    if _PLAIN.fullmatch("".join(plain)):
        with suppress(ValueError):
            values = np.array(plain, float)
            if abs(values).max() <= MAX_KW and -9999 not in values:
                return values
    known: dict[str, float] = {}
    for row, cell in zip(table.rows, cells, strict=True):
        if cell not in known:
            try:
                known[cell] = _number(cell, unit, decimal)
            except ValueError as error:
                place = f"line {row.line}, column {table.header.cells[at]!r}"
                raise InputError(f"{place}: {cell[:40]!r} {error}") from None
    return np.array([known[cell] for cell in cells])


def _tidy(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell[:60]).replace("\u2212", "-").removeprefix("'")
    return _UNIT.sub("", text)


def _number(cell: str, unit: str, decimal: Decimal) -> float:
    text = _tidy(cell)
    if (own := _UNIT.search(cell)) and own[1].lower() != unit:
        raise ValueError(f"is not in the column's unit; end the heading with ({own[1]})")
    if _MISSING.fullmatch(text):
        return math.nan
    if not _NUMBER[decimal.mark].fullmatch(text):
        if any(pattern.fullmatch(text) for pattern in _NUMBER.values()):
            raise ValueError(f"has the wrong decimal mark, since {decimal.reason}")
        raise ValueError("is not a number; correct it, or leave the cell empty")
    digits = re.sub("[ '\u2019]", "", text).replace("," if decimal.mark == "point" else ".", "")
    if abs(value := float(digits.replace(",", "."))) > MAX_KW:
        raise ValueError(f"is over the limit of {MAX_KW:,.0f}")
    return value
