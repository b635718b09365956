"""The network while it is being put together: its lists, its ids and its notes."""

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
_LONGEST_NAME = 90  # Two of them make the id of a line's end, and that must fit in 200.


class Winding(NamedTuple):
    """Where a transformer's winding is in the network."""

    branch: str
    end: str
    bus: str


@dataclass(frozen=True)
class Draft:
    net: Net
    phases: tuple[int, ...]
    ids: dict[Row, str] = field(default_factory=dict)
    taken: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    parts: dict[str, list[Fields]] = field(default_factory=lambda: defaultdict(list))
    windings: dict[tuple[Row, str], Winding] = field(default_factory=dict)  # By row and side.
    remarks: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    def add(self, group: str, name: Row | str, **fields: Any) -> str:
        """Adds a row's own element, or one that no row stands for. Returns its id."""
        given = self.ids[name] if isinstance(name, Row) else fresh_id(name, self.taken[group])
        phases = {} if group == "switches" else {"phases": self.phases}
        known = {key: value for key, value in fields.items() if value is not None}
        self.parts[group].append({"id": given, **phases, **known})
        return given

    def note(self, row: Row, remark: str) -> None:
        self.remarks[remark].append(row.label)

    def powers(self, kva: complex | Sequence[complex]) -> Fields:
        """From a total, or from a figure for each of three phases."""
        count = len(self.phases)
        if isinstance(kva, Sequence):
            legs = list(kva) if count == len(kva) else [sum(kva, 0j)]
        else:
            legs = [kva / count] * count
        return {"p_kw": [tidy(s.real) for s in legs], "q_kvar": [tidy(s.imag) for s in legs]}

    def reaches(self, row: Row, *buses: Row) -> bool:
        """Whether its buses are in service. If not, it is noted as left out."""
        if not (reached := all(bus.in_service for bus in buses)):
            self.note(row, "left out, at a bus that is out of service")
        return reached


def start_draft(net: Net, three_phase: bool) -> Draft:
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
