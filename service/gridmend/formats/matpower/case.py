"""Checks the tables of a MATPOWER case cell by cell, so that an error can name its line."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gridmend.formats.matpower import columns
from gridmend.formats.matpower.expressions import Value
from gridmend.formats.matpower.limits import CaseError
from gridmend.formats.matpower.matrix import Matrix, from_values


@dataclass(frozen=True)
class Table:
    """The bus, gen or branch table. `table["PD"]` is the column that MATPOWER calls PD."""

    name: str
    matrix: Matrix
    columns: Mapping[str, int]

    def __getitem__(self, column: str) -> NDArray[np.float64]:
        return self.matrix.values[:, self.columns[column] - 1]

    def has(self, column: str) -> bool:
        return self.columns[column] <= int(self.matrix.values.shape[1])

    def lines(self, column: str) -> list[int]:
        """Returns the line of the file that each cell of a column came from."""
        return list(self.matrix.lines[:, self.columns[column] - 1].tolist())

    def require(self, column: str, good: NDArray[np.bool_], complaint: str) -> None:
        """Raises `CaseError` for the first row in which `good` is false."""
        if not good.all():
            row = int(np.argmin(good))
            raise CaseError(
                self.lines(column)[row],
                f"{self.name} row {row + 1}: {column} is {self[column][row]:.15g}, {complaint}",
            )


@dataclass(frozen=True)
class Case:
    base_mva: float
    bus: Table
    gen: Table
    branch: Table
    gencost: Matrix | None
    has_dc_lines: bool


def checked_case(fields: Mapping[str, Value]) -> Case:
    """Builds a `Case` from the fields of the file's struct, and refuses impossible values."""
    bus = _table(fields, "bus", columns.BUS, "BUS_I BUS_TYPE PD QD GS BS VM BASE_KV VMAX VMIN")
    gen = _table(fields, "gen", columns.GEN, "GEN_BUS PG QG VG GEN_STATUS")
    branch = _table(
        fields, "branch", columns.BRANCH, "F_BUS T_BUS BR_R BR_X BR_B TAP SHIFT BR_STATUS"
    )
    _check_buses(bus)
    for table, column in ((gen, "GEN_BUS"), (branch, "F_BUS"), (branch, "T_BUS")):
        table.require(column, np.isin(table[column], bus["BUS_I"]), "but there is no such bus")
    branch.require("T_BUS", branch["T_BUS"] != branch["F_BUS"], "and so is F_BUS")
    branch.require("BR_STATUS", np.isin(branch["BR_STATUS"], (0, 1)), "but must be 0 or 1")
    for column in ("RATE_A", "TAP"):
        branch.require(column, branch[column] >= 0, "but must be 0 or more")
    given = {name: value for name, value in fields.items() if value is not None and value.size}
    base_mva = _base_mva(_field(fields, "baseMVA"))
    return Case(base_mva, bus, gen, branch, given.get("gencost"), "dcline" in given)


def _check_buses(bus: Table) -> None:
    numbers, types = bus["BUS_I"], bus["BUS_TYPE"]
    bus.require("BUS_I", (numbers >= 0) & (numbers % 1 == 0), "but must be a whole number")
    first_use = np.zeros(len(numbers), np.bool_)
    first_use[np.unique(numbers, return_index=True)[1]] = True
    bus.require("BUS_I", first_use, "which an earlier bus has too")
    bus.require("BUS_TYPE", np.isin(types, (1, 2, 3, 4)), "but must be 1, 2, 3 or 4")
    for column in ("BASE_KV", "VMIN"):
        bus.require(column, bus[column] >= 0, "but must be 0 or more")
    bus.require("VMIN", bus["VMIN"] <= bus["VMAX"], "which is above VMAX")
    if columns.BUS_TYPES["REF"] not in types:
        line = min(bus.lines("BUS_TYPE"), default=None)
        raise CaseError(line, "no bus is a reference bus (type 3), so nothing supplies the network")


def _base_mva(matrix: Matrix) -> float:
    if matrix.size != 1 or not 0 < matrix.values.item() < math.inf:
        line = int(matrix.lines.min()) if matrix.size else None
        raise CaseError(line, "baseMVA must be one number above 0")
    return matrix.values.item()


def _table(fields: Mapping[str, Value], name: str, layout: Mapping[str, int], finite: str) -> Table:
    """Returns one table, after checking that the columns named in `finite` hold finite numbers."""
    matrix = _field(fields, name)
    needed = max(layout[column] for column in finite.split())
    if not matrix.size:
        matrix = from_values(np.empty((0, needed)), 0)
    if (found := matrix.values.shape[1]) < needed:
        raise CaseError(int(matrix.lines[0, 0]), f"{name} has {found} columns, and needs {needed}")
    table = Table(name, matrix, layout)
    for column in finite.split():
        table.require(column, np.isfinite(table[column]), "but must be a finite, real number")
    return table


def _field(fields: Mapping[str, Value], name: str) -> Matrix:
    value = fields.get(name)
    if value is None:
        raise CaseError(None, f"not a MATPOWER case: it gives no numbers for {name}")
    return value
