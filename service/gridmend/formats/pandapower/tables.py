"""Parses the tables of a pandapower JSON file into rows. A cell is checked when it is read."""

import math
import re
import sys
from dataclasses import dataclass, replace
from typing import Any

from gridmend_contracts import InputError
from gridmend_contracts.files import parse_json

_OLDEST_FORMAT = 2  # Before version 2, powers were in kW and generation was negative.
_NEWEST_FORMAT = 3  # A major version may change what a column means.
_TOO_OLD = (
    f"the file is from before pandapower {_OLDEST_FORMAT}.0, which is too old to read; load it with"
    " pandapower.from_json and save it again with pandapower.to_json"
)
# Tables that are skipped, as they do not affect a power flow. Of the results, only `res_gen` is
# read.
_RESULTS = ("res_", "_")
_UNUSED = {
    "poly_cost",
    "pwl_cost",
    "measurement",
    "group",
    "line_geodata",
    "loadcases",
    "substation",
}


@dataclass(frozen=True, eq=False)
class Row:
    """One row of a table. Its methods read cells, and raise errors that name the row and column."""

    table: str
    index: int
    cells: dict[str, Any]  # By column. Empty cells are left out.

    @property
    def name(self) -> str:
        name = self.cells.get("name")
        if isinstance(name, float) and name.is_integer():
            name = int(name)
        return str(name).strip() if isinstance(name, str | int | float) else ""

    @property
    def label(self) -> str:
        return f"{self.table} {self.index}" + (f" ({self.name!r:.80})" if self.name else "")

    @property
    def in_service(self) -> bool:
        return self.flag("in_service", True)

    def error(self, column: str, cause: str) -> InputError:
        return InputError(f"{self.label}: {column}: {cause}")

    def has(self, *columns: str) -> bool:
        return all(column in self.cells for column in columns)

    def number(self, column: str, default: float | None = None) -> float:
        value = self.cells.get(column, default)
        if value is None:
            raise self.error(column, "a number is required")
        if type(value) not in (int, float) or abs(value) > sys.float_info.max:
            raise self.error(column, f"expected a number, found {value!r:.60}")
        return float(value)

    def positive(self, column: str, default: float | None = None) -> float:
        if (value := self.number(column, default)) <= 0:
            raise self.error(column, f"must be above 0, found {value:g}")
        return value

    def numbers(self, column: str) -> list[float]:
        """Returns the numbers in a cell that holds either a list or a single number."""
        cell = self.cells.get(column)
        values = cell if isinstance(cell, list) and cell else [cell]
        return [replace(self, cells={column: value}).number(column) for value in values]

    def saved_object(self) -> tuple[str, "Row"]:
        """Returns the class name and the attributes of the Python object saved in the row."""
        # Before pandapower 2.3, the column was called `controller`.
        saved = self.cells.get("object", self.cells.get("controller"))
        if not isinstance(saved, dict):
            raise self.error("object", "expected an object, as pandapower.to_json writes it")
        content = _content(saved, f"{self.label}: object")
        cells = {key: _plain(value) for key, value in content.items()}
        cells = {key: value for key, value in cells.items() if not _empty(value)}
        return str(saved.get("_class")), replace(self, cells=cells)

    def limit(self, column: str, scale: float) -> float | None:
        """Returns a cell times `scale`, or None if it is empty, infinite or not above 0. pandapower
        uses all three to mean that there is no limit.
        """
        if self.cells.get(column) in (math.inf, -math.inf):
            return None
        value = self.number(column, 0) * scale
        return value if value > 0 else None

    def flag(self, column: str, default: bool = False) -> bool:
        if (value := self.cells.get(column, default)) not in (True, False):
            raise self.error(column, f"expected true or false, found {value!r:.60}")
        return bool(value)

    def text(self, column: str) -> str:
        """Returns a cell as lower-case text, or "" if it is empty."""
        return str(self.cells.get(column, "")).strip().lower()


@dataclass(frozen=True)
class Net:
    """The tables of one pandapower file, each with its rows by index."""

    name: str
    f_hz: float
    major_version: int | None
    options: tuple[str, ...]  # The names of the power flow options that the file sets.
    tables: dict[str, dict[int, Row]]

    def rows(self, *tables: str) -> list[Row]:
        return [row for table in tables for row in self.tables.get(table, {}).values()]

    def get(self, table: str, index: int) -> Row | None:
        return self.tables.get(table, {}).get(index)

    def follow(self, row: Row, column: str, table: str = "bus") -> Row:
        """Returns the row of `table` whose index is in the given cell, such as a load's bus."""
        index = row.number(column)
        if not index.is_integer() or (found := self.get(table, int(index))) is None:
            raise row.error(column, f"there is no {table} {index:.15g}")
        return found


def is_pandapower(data: Any) -> bool:
    if not isinstance(data, dict):
        return False
    return "_object" in data or _is(data.get("bus"), "DataFrame") or {"bus", "ext_grid"} <= {*data}


def read_net(data: dict[str, Any]) -> Net:
    if "_object" in data and not _is(data, "pandapowerNet"):
        raise InputError(f"_class: expected 'pandapowerNet', found {data.get('_class')!r:.60}")
    content = _content(data, "_object") if "_object" in data else data
    major_version = _major_version(content)
    tables = {
        name: _rows(name, _content(value, name))
        for name, value in content.items()
        if (_is(value, "DataFrame") or _is(value, "GeoDataFrame"))
        and (name == "res_gen" or not (name.startswith(_RESULTS) or name in _UNUSED))
        and not (name == "bus_geodata" and _is(value, "GeoDataFrame"))
    }
    for name in ("bus", "line", "trafo", "switch", "load", "sgen", "gen", "storage", "ext_grid"):
        if name in content and name not in tables:
            raise InputError(f"{name}: expected a table, as pandapower.to_json writes it")
    if any(row.has("p_kw") for name in ("load", "sgen") for row in tables.get(name, {}).values()):
        raise InputError(f"p_kw: {_TOO_OLD}")
    if not tables.get("bus"):
        raise InputError("bus: the network has no buses")
    title, options, f_hz = (content.get(key) for key in ("name", "user_pf_options", "f_hz"))
    f_hz = _plain(f_hz)
    if isinstance(f_hz, str):
        f_hz = parse_json(f_hz, "f_hz")
    if not isinstance(f_hz, int | float) or not 0 < f_hz < 1e6:
        raise InputError(f"f_hz: expected a frequency, found {f_hz!r:.60}")
    return Net(
        name=title if isinstance(title, str) else "",
        f_hz=f_hz,
        major_version=major_version,
        options=tuple(options) if isinstance(options, dict) else (),
        tables=tables,
    )


def _major_version(content: dict[str, Any]) -> int | None:
    column = "format_version" if "format_version" in content else "version"
    found = re.match(r"[0-9]{1,9}", str(_plain(content.get(column))))
    major = int(found[0]) if found else None
    if major is not None and major > _NEWEST_FORMAT:
        raise InputError(
            f"{column}: the file is version {major}, and this gridmend reads up to"
            f" {_NEWEST_FORMAT}; upgrade gridmend"
        )
    # The first releases wrote tables with no wrapper, and kept the version in one of them.
    bare = isinstance(content.get("bus"), dict) and "_class" not in content["bus"]
    if bare or (major is not None and major < _OLDEST_FORMAT):
        raise InputError(f"{column}: {_TOO_OLD}")
    return major


def _plain(value: Any) -> Any:
    """Unwraps NumPy numbers and arrays, which pandapower saves inside an `_object` wrapper."""
    if isinstance(value, dict) and "_object" in value:
        return _plain(value["_object"])
    return [_plain(entry) for entry in value] if isinstance(value, list) else value


def _is(value: Any, class_name: str) -> bool:
    return isinstance(value, dict) and value.get("_class") == class_name


def _content(wrapper: dict[str, Any], place: str) -> dict[str, Any]:
    content = wrapper.get("_object")
    if isinstance(content, str):
        content = parse_json(content, place)
    if not isinstance(content, dict):
        raise InputError(f"{place}: expected an object, as pandapower.to_json writes it")
    return content


def _rows(table: str, frame: dict[str, Any]) -> dict[int, Row]:
    match frame:
        case {"columns": list(columns), "index": list(indices), "data": list(data)}:
            if len(indices) != len(data):
                raise InputError(f"{table}: {len(indices)} indices for {len(data)} rows")
        case _:
            raise InputError(f"{table}: expected a table with columns, index and data")
    columns = [str(column) for column in columns]
    rows: dict[int, Row] = {}
    for index, values in zip(indices, data, strict=True):
        if not isinstance(index, int | float) or index % 1 or index in rows:
            raise InputError(f"{table}: index {index!r:.60} is repeated or not a whole number")
        if not isinstance(values, list) or len(values) != len(columns):
            raise InputError(f"{table} {index}: expected a row of {len(columns)} cells")
        cells = {c: v for c, v in zip(columns, values, strict=True) if not _empty(v)}
        rows[int(index)] = Row(table, int(index), cells)
    return rows


def _empty(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))
