"""Applies an overlay to a network.

An overlay is a file of changes. It can alter elements, add elements, and give values to a whole
group of elements at once (`defaults`). A group is one of the network's lists, such as `buses`.
"""

from typing import Any

from pydantic import ValidationError

from gridmend.formats.fields import Fields
from gridmend.formats.names import Names, fresh_id
from gridmend_contracts import Branch, Bus, InputError, Load, Network, Shunt, Source, Switch
from gridmend_contracts.controls import Regulator
from gridmend_contracts.files import (
    FileModel,
    Model,
    check_header,
    explain,
    naming,
    validate,
)
from gridmend_contracts.overlay import MATRICES, POWERS, Overlay
from gridmend_contracts.parts import NO_VOLTAGE_LIMITS

Parts = dict[str, dict[str, Any]]  # The network's elements, by group and then by id.

# The groups are changed in this order, because an element refers only to earlier groups.
_GROUPS: dict[str, tuple[str, type[FileModel]]] = {
    "buses": ("bus", Bus),
    "branches": ("branch", Branch),
    "loads": ("load", Load),
    "shunts": ("shunt", Shunt),
    "sources": ("source", Source),
    "switches": ("switch", Switch),
    "regulators": ("regulator", Regulator),
}
_REFERENCES = {
    "bus": "buses",
    "from_bus": "buses",
    "to_bus": "buses",
    "branch": "branches",
    "load": "loads",
}
# Changing a normal limit clears the matching emergency limit, unless the overlay gives both. A user
# who corrects a limit expects the new value to hold during restoration too.
_EMERGENCY = {
    "v_min_pu": "emergency_v_min_pu",
    "v_max_pu": "emergency_v_max_pu",
    "rating_kva": "emergency_kva",
    "rating_a": "emergency_a",
}
_SETTINGS = {"name", "objective", "reserve", "endurance_h", "uncertainty_budget"}


def as_overlay(data: object, origin: str) -> Overlay:
    """Validates the parsed contents of an overlay file. `origin` names the file in errors."""
    if not isinstance(data, dict):
        raise InputError(f"{origin}: not an overlay: expected an object")
    # An empty file may come from a failed copy. Accepting it would silently drop every limit that
    # the real overlay holds.
    if not data:
        raise InputError(f"{origin}: empty; an overlay that changes nothing needs version = 1")
    check_header(Overlay, data, origin)
    if lists := [group for group in _GROUPS if isinstance(data.get(group), list)]:
        raise InputError(
            f"{origin}: {lists[0]}: expected entries by id, as [{lists[0]}.ID], not a list"
        )
    return validate(Overlay, data, origin)


def apply_overlay(network: Network, overlay: Overlay) -> Network:
    """Returns a new network with the overlay's changes.

    An element's own entry wins over the defaults for its group, which win over the network.
    """
    given = overlay.model_dump(exclude_unset=True)
    # Letter case is ignored if all ids are in lower case, as they are from OpenDSS. The ids decide
    # and not the file's suffix, so that this also works after `gridmend convert`.
    any_case = all(part.id == part.id.lower() for part in (*network.buses, *network.branches))
    parts: Parts = {group: {p.id: p for p in getattr(network, group)} for group in _GROUPS}
    names: dict[str, Names] = {}
    # The branches and loads whose entry says `switch = true` or `switch = false`.
    wanted: dict[tuple[str, str], bool] = {}
    for group, (kind, model) in _GROUPS.items():
        entries = given.get(group, {})
        defaults = given.get("defaults", {}).get(group) or {}
        defaults = _resolved(defaults, names, f"defaults.{group}")
        entries = {key: _resolved(entry, names, f"{group}.{key}") for key, entry in entries.items()}
        if group == "switches":
            _add_switches(parts[group], wanted, entries)
        known = Names.of(kind, parts[group].values(), any_case)
        changes: dict[str, tuple[str, Fields]] = {
            name: (f"defaults.{group}, on {name!r}", {}) for name in parts[group] if defaults
        }
        for name, (place, entry) in (changes | _by_id(group, entries, known)).items():
            old = parts[group].get(name)
            fields = old.model_dump(exclude_defaults=True) if old else {"id": name}
            fields = _changed(_changed(fields, _defaults_for(fields, defaults)), entry)
            if fields.pop("switch", False):
                wanted[kind, name] = True
            elif "switch" in entry:
                wanted[kind, name] = False
            with naming(place):
                if old is None:
                    _require_complete(group, fields, known)
                    fields = _implied_fields(group, fields, parts, network) | fields
                expanded = fields if group == "regulators" else _expand_scalars(fields)
                parts[group][name] = _validated(model, expanded)
        names[group] = Names.of(kind, parts[group].values(), any_case)
    _require_connected(network, parts)
    settings = overlay.model_dump(include=_SETTINGS, exclude_none=True)
    lists = {group: tuple(found.values()) for group, found in parts.items()}
    return _validated(Network, dict(network) | settings | lists)


def _resolved(entry: Fields, names: dict[str, Names], place: str) -> Fields:
    """Returns the entry with each id that it refers to spelt as the network spells it."""
    found = {}
    for field, group in _REFERENCES.items():
        if (name := entry.get(field)) is not None:
            found[field] = names[group].find(name)
            if found[field] is None:
                raise InputError(f"{place}.{field}: {names[group].absent(name)}")
    return entry | found


def _by_id(group: str, entries: dict[str, Fields], known: Names) -> dict[str, tuple[str, Fields]]:
    """Maps each element's id to its entry's place in the overlay file, and the entry itself.

    Two entries for the same element are refused.
    """
    found: dict[str, tuple[str, Fields]] = {}
    places: dict[str, str] = {}
    for key, entry in entries.items():
        name, place = known.find(key), f"{group}.{key}"
        if (first := places.setdefault(name or known.fold(key), place)) != place:
            raise InputError(f"{place}: {first} is the same {known.kind}")
        found[name or key] = place, entry
    return found


def _defaults_for(fields: Fields, defaults: Fields) -> Fields:
    """Returns the group defaults that apply to one element.

    A bus that is marked as having no voltage limits, such as the star point inside a transformer,
    does not take the voltage band that the overlay gives to every bus.
    """
    if any(fields.get(name) != limit for name, limit in NO_VOLTAGE_LIMITS.items()):
        return defaults
    return {name: value for name, value in defaults.items() if not name.endswith("_pu")}


def _changed(fields: Fields, change: Fields) -> Fields:
    """Returns the fields after one change. The change's `unset` lists fields to remove."""
    unset = change.get("unset", ())
    dropped = {*unset, *(_EMERGENCY.get(name) for name in (*change, *unset))}
    kept = {name: value for name, value in fields.items() if name not in dropped}
    return kept | {name: value for name, value in change.items() if name != "unset"}


def _require_complete(group: str, fields: Fields, known: Names) -> None:
    """Refuses an entry for a new element that lacks a required field.

    The likely cause is a misspelt id, so the message suggests a similar one.
    """
    needed = [name for name, field in _GROUPS[group][1].model_fields.items() if field.is_required()]
    if group == "branches" and "admittance" not in fields:
        needed += ["r_ohm", "x_ohm"]
    if group == "switches" and not fields.keys() & {"branch", "load"}:
        needed.append("branch or load")
    if missing := [name for name in needed if name not in fields]:
        raise InputError(f"{known.absent(fields['id'])}; a new one needs {', '.join(missing)}")


def _implied_fields(group: str, fields: Fields, parts: Parts, network: Network) -> Fields:
    """Returns the fields, mainly the phases, that a new element gets if its entry omits them."""
    if group == "switches":
        return {}
    if group == "buses":
        return {"phases": sorted({phase for bus in network.buses for phase in bus.phases})}
    if group == "regulators":
        branch = parts["branches"][fields["branch"]]
        tap_side = fields.get("tap_side") or fields.get("side", "to")
        return {"phases": branch.to_phases if tap_side == "to" else branch.phases}
    ends = [parts["buses"][fields[end]] for end in ("bus", "from_bus", "to_bus") if end in fields]
    phases = sorted(set(ends[0].phases) & set(ends[-1].phases))
    if not phases and "phases" not in fields:
        raise InputError(f"buses {ends[0].id!r} and {ends[-1].id!r} have no phase in common")
    # A new source is a generator unless it says otherwise. A grid source has unlimited power, so a
    # forgotten `kind` must not create one.
    return {"phases": phases} | ({"kind": "generator"} if group == "sources" else {})


def _expand_scalars(fields: Fields) -> Fields:
    """Expands single numbers where the model wants a list or a matrix.

    A total power is split evenly among the phases. A single value for a matrix, such as `r_ohm`,
    goes on the diagonal.
    """
    count = len(fields.get("phases", (1,)))
    legs = 1 if count == 2 and fields.get("connection") == "delta" else count
    expanded: Fields = {}
    for name, value in fields.items():
        if name in POWERS and isinstance(value, float):
            expanded[name] = [value / legs] * legs
        elif name in MATRICES and isinstance(value, float):
            wires = range(count + (fields.get("neutral") == "both"))
            expanded[name] = [[value if i == j else 0 for j in wires] for i in wires]
    return fields | expanded


def _add_switches(
    switches: dict[str, Switch], wanted: dict[tuple[str, str], bool], entries: dict[str, Fields]
) -> None:
    """Adds a switch to each branch or load that says `switch = true` and has none yet.

    `switch = false` is refused on an element that has a switch.
    """
    present = [*map(dict, switches.values()), *entries.values()]
    switched = {(kind, switch.get(kind)) for switch in present for kind in ("branch", "load")}
    taken = {*switches, *(key for key, entry in entries.items() if entry.keys() & _REFERENCES)}
    for (kind, name), asked in wanted.items():
        if asked and (kind, name) not in switched:
            fields = {"id": fresh_id(name, taken), kind: name}
            switches[fields["id"]] = validate(Switch, fields, f"the switch for {kind} {name!r}")
        elif not asked and (kind, name) in switched:
            raise InputError(
                f"{_REFERENCES[kind]}.{name}.switch: false does not remove the switch that it has;"
                " give that switch controlled = false"
            )


def _require_connected(network: Network, parts: Parts) -> None:
    """Refuses a new bus that no branch reaches, since its id is most likely misspelt."""
    reached = {end for b in parts["branches"].values() for end in (b.from_bus, b.to_bus)}
    known = Names.of("bus", network.buses, any_case=False)
    for name in parts["buses"]:
        if name not in reached and known.find(name) is None:
            raise InputError(f"buses.{name}: {known.absent(name)}; a new one needs a branch to it")


def _validated(model: type[Model], fields: Fields) -> Model:
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        raise InputError(explain(error)) from None
