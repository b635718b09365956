"""Works out what each heading of a forecast table stands for."""

import re
from dataclasses import dataclass
from typing import Literal, Self

from gridmend.formats.names import Names
from gridmend_contracts import InputError, Network

TimeRole = Literal["time", "date", "end", "year", "month", "day", "hour", "minute"]

KW_PER_UNIT = {"w": 1e-3, "kw": 1.0, "mw": 1e3, "wh": 1e-3, "kwh": 1.0, "mwh": 1e3}
"""A unit that ends in `h` is the energy of one period."""

_TIME_WORDS: dict[TimeRole, str] = {
    "end": "(hour|period|interval|time|date ?time) end(ing)?( time)?|end( time| date)?|he",
    "time": "(local |start )?(time|time ?stamp|date ?(and |& )?time)( start| local| of day)?|ts"
    "|(period |interval |hour )?(start|beginning)|zeit|uhrzeit|zeitstempel|datum (uhr)?zeit"
    "|horodatage|date heure|fecha (y )?hora|tijd",
    "date": "(start )?date|datum|fecha|data",
    "year": "year",
    "month": "month",
    "day": "day",
    "hour": "hours?|hr|stunde|heure|hora|ora",
    "minute": "minute",
}
_BRACKETS = re.compile(r"(.*?)\s*[(\[\uff08]([^()\[\]]*)[)\]\uff09]")
_BARE_UNIT = re.compile(r"(?i)(.+?)(?: in |[ _,/]+)([km]?wh?|[km]?var?)")
_BARE_ZONE = re.compile(r"(?i)(.+?)[ _]+((?:utc|gmt)[-+:\d]*)")
_KIND = re.compile(r"(?i)(load|source)\s*([:._ ])\s*(.+)")
MAX_HEADING = 300


def time_role(heading: str) -> tuple[TimeRole, str] | None:
    """Returns which part of the time a column holds, and any remark such as `UTC` after it."""
    heading = heading[:MAX_HEADING]
    found = _BRACKETS.fullmatch(heading) or _BARE_ZONE.fullmatch(heading)
    name, remark = found.groups() if found else (heading, "")
    name = " ".join(re.split(r"[\s_/-]+", name.lower().lstrip("# ")))
    return next(
        ((r, remark) for r, words in _TIME_WORDS.items() if re.fullmatch(words, name)), None
    )


@dataclass(frozen=True)
class Elements:
    """Finds the loads and sources of a network by the headings that people give them."""

    by_kind: dict[str, Names]

    @classmethod
    def of(cls, network: Network) -> Self:
        loads, sources = (
            Names.of("load", network.loads, True),
            Names.of("source", network.sources, True),
        )
        return cls({"load": loads, "source": sources})

    def is_heading(self, cell: str) -> bool:
        return bool(_KIND.fullmatch(cell) or any(self._named(name) for name, _ in _readings(cell)))

    def find(self, heading: str) -> tuple[str, str] | None:
        """Returns a heading's element and unit, or None if it is about something else."""
        readings = _readings(heading[:MAX_HEADING])
        for name, unit in readings:
            if len(found := self._named(name)) > 1:
                raise InputError(f"{heading!r} could be either: write {' or '.join(found)}")
            if found:
                return found[0], unit
        if (typed := _KIND.fullmatch(readings[-1][0])) and typed[2] == ":":
            raise InputError(self.by_kind[typed[1].lower()].absent(typed[3]))
        return None

    def _named(self, name: str) -> list[str]:
        if typed := _KIND.fullmatch(name):
            kind = typed[1].lower()
            if found := self.by_kind[kind].find(typed[3]):
                return [f"{kind}:{found}"]
        return [
            f"{kind}:{found}" for kind, ids in self.by_kind.items() if (found := ids.find(name))
        ]


def _readings(heading: str) -> list[tuple[str, str]]:
    """Returns the ways to split a heading into a name and a unit. An id may end like a unit."""
    found = _BRACKETS.fullmatch(heading) or _BARE_UNIT.fullmatch(heading)
    return [(heading, ""), *([(found[1], found[2].replace(" ", "").lower())] if found else [])]
