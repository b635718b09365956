"""Holds a network while it is being built from pandapower's tables."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gridmend.formats.fields import Fields, tidy
from gridmend.formats.names import fresh_id
from gridmend.formats.pandapower.tables import Net, Row

TABLES = {
    "buses": ("bus",),
    "branches": ("line", "trafo", "impedance"),
    "switches": ("switch",),
    "loads": ("load", "asymmetric_load", "motor", "ward"),
    "shunts": ("shunt",),
    "sources": ("ext_grid", "gen", "sgen", "asymmetric_sgen", "storage"),
}
_BARE_INDEX = ("bus", "line", "switch", "load", "shunt")
# The bus at a switched end of a line has the id `LINE@BUS`, which must fit in 200 characters.
_LONGEST_NAME = 90


class Winding(NamedTuple):
    """The branch, the end of that branch and the bus that a transformer's winding became."""

    branch: str
    end: str
    bus: str


@dataclass(frozen=True)
class Draft:
    """The network so far: its elements, the id of each pandapower row, and the notes."""

    net: Net
    phases: tuple[int, ...]
    ids: dict[Row, str] = field(default_factory=dict)
    taken: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    parts: dict[str, list[Fields]] = field(default_factory=lambda: defaultdict(list))
    windings: dict[tuple[Row, str], Winding] = field(default_factory=dict)  # By row and side.
    remarks: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    def add(self, group: str, name: Row | str, **fields: Any) -> str:
        """Adds an element to one of the network's lists, and returns its id.

        `name` is the row that the element comes from, or a wished-for id if the element has no row
        of its own.
        """
        given = self.ids[name] if isinstance(name, Row) else fresh_id(name, self.taken[group])
        phases = {} if group == "switches" else {"phases": self.phases}
        known = {key: value for key, value in fields.items() if value is not None}
        self.parts[group].append({"id": given, **phases, **known})
        return given

    def note(self, row: Row, remark: str) -> None:
        self.remarks[remark].append(row.label)

    def powers(self, kva: complex | Sequence[complex]) -> Fields:
        """Returns `p_kw` and `q_kvar` by phase, from a total or from three phase values."""
        count = len(self.phases)
        if isinstance(kva, Sequence):
            legs = list(kva) if count == len(kva) else [sum(kva, 0j)]
        else:
            legs = [kva / count] * count
        return {"p_kw": [tidy(s.real) for s in legs], "q_kvar": [tidy(s.imag) for s in legs]}

    def reaches(self, row: Row, *buses: Row) -> bool:
        """Returns whether all the buses are in service, and notes the row as left out if not."""
        if not (reached := all(bus.in_service for bus in buses)):
            self.note(row, "left out, at a bus that is out of service")
        return reached


def start_draft(net: Net, three_phase: bool) -> Draft:
    """Starts an empty draft, and gives every row an id.

    A row's id is its name if that is unique and usable. Otherwise the id is made from its index.
    """
    draft = Draft(net, (1, 2, 3) if three_phase else (1,))
    # Three-winding transformers come last, so that they take no id from another branch.
    for group, tables in (*TABLES.items(), ("branches", ("trafo3w",))):
        rows = net.rows(*tables)
        counts = Counter(row.name for row in rows)
        for row in rows:
            name = row.name
            if counts[name] == 1 and 0 < len(name) <= _LONGEST_NAME and name.isprintable():
                draft.ids[row] = fresh_id(name, draft.taken[group])
        for row in rows:
            if row not in draft.ids:
                prefix = "" if row.table in _BARE_INDEX else f"{row.table}-"
                draft.ids[row] = fresh_id(f"{prefix}{row.index}", draft.taken[group])
    return draft
