"""Expands the mapping entries that stand for many elements, by id patterns and `{id}`."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any

from gridmend_contracts import InputError
from gridmend_contracts.files import FileModel
from gridmend_contracts.sparkplug import AnyEntry, DeviceEntry, Entry, Point, topic_level

_KINDS = {"switches": "switch", "sources": "source", "loads": "load"}


def choose(
    section: str, entries: Sequence[AnyEntry], known: list[str], what: str
) -> dict[str, int]:
    """Returns the index of each element's entry in one section of the mapping file.

    An entry that names the element wins. Otherwise the first entry with a matching pattern does.
    """
    named: dict[str, int] = {}
    matched: dict[str, int] = {}
    exact = set(known)
    for at, entry in enumerate(entries):
        if isinstance(entry, DeviceEntry):
            field, wanted = "ids", [f"{_KINDS[section]}:{name}" for name in entry.ids]
        else:
            field, wanted = "elements", [*entry.elements]
        for k, pattern in enumerate(wanted):
            place = f"{section}[{at}].{field}[{k}]"
            if pattern in named:
                raise InputError(f"{place}: {pattern} is already in {section}[{named[pattern]}]")
            if pattern in exact:
                named[pattern] = at
            elif fits := [e for e in known if fnmatchcase(e, pattern.replace("[", "[[]"))]:
                matched |= {element: at for element in fits if element not in matched}
            else:
                raise InputError(f"{place}: no {what} in the network matches {pattern}")
    return matched | named


def fill(model: Any, name: str) -> Any:
    """Returns an entry, or a part of one, with `name` in place of each `{id}`."""
    changes: dict[str, Any] = {}
    for field, value in model:
        if isinstance(value, FileModel):
            changes[field] = fill(value, name)
        elif isinstance(value, tuple) and value and isinstance(value[0], Point):
            changes[field] = tuple(fill(part, name) for part in value)
        elif value and (field == "metric" or field in Entry.model_fields):
            if "{" in value.replace("{id}", ""):
                raise InputError(f"{field}: {value!r}: only {{id}} can be filled in")
            changes[field] = value.replace("{id}", name)
            try:
                if field != "metric":
                    topic_level(changes[field])
            except ValueError as error:
                raise InputError(f"{field}: {error}; give it an entry of its own") from None
    return model.model_copy(update=changes)
