"""Reads a mapping file, fills in its templates and checks it against the network."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from gridmend.runtime.sparkplug.payload import NAMESPACE, Address
from gridmend_contracts import InputError, Network, topics
from gridmend_contracts.elements import split_element
from gridmend_contracts.files import FileModel, naming, read_data, validate
from gridmend_contracts.sparkplug import (
    Entry,
    FaultEntry,
    MeasurementEntry,
    Point,
    SourceEntry,
    SparkplugMapping,
    SwitchEntry,
    topic_level,
)

AnyEntry = SwitchEntry | SourceEntry | FaultEntry | MeasurementEntry


@dataclass(frozen=True, eq=False)
class Binding:
    """One element of one entry, with no template left in it."""

    element: str
    entry: AnyEntry
    address: Address
    topic: str  # The native topic that it stands in for.
    controller: str | None


@dataclass(frozen=True)
class SiteMap:
    site: str
    file: SparkplugMapping
    network: Network  # With the controllers that the mapping gives.
    bindings: tuple[Binding, ...]
    commanded: dict[str, Binding]  # By native command topic.
    native_topics: frozenset[str]

    @property
    def subscriptions(self) -> list[str]:
        nodes = dict.fromkeys(binding.address.of_node for binding in self.bindings)
        return [f"{NAMESPACE}/{group}/+/{node}/#" for group, node, _ in nodes]

    def replaces(self, topic: str) -> bool:
        """Whether a native topic is about something that is mapped, however it is spelt."""
        if "%" in topic and (parsed := topics.parse_topic(self.site, topic)):
            topic = parsed[0].topic(self.site, parsed[1])
        return topic in self.native_topics


def native_name(name: str) -> str:
    """The id of a mapped fault or controller."""
    if len(native := f"spb:{name}") > 200:
        raise InputError(f"{name!r} is too long a name")
    return native


def points(model: FileModel, but: str = "") -> Iterator[Point]:
    for name, value in model:
        for part in value if isinstance(value, tuple) else (value,):
            if isinstance(part, Point):
                yield part
            elif isinstance(part, FileModel) and name != but:
                yield from points(part)


def controllers_of(network: Network) -> dict[str, str]:
    """The controller of each switch and generator that can have one, by element."""
    switches = {f"switch:{s.id}": s.controller or s.id for s in network.switches if s.controlled}
    units = {f"source:{s.id}": s.controller or s.id for s in network.sources if s.kind != "grid"}
    return switches | units


def read_mapping(path: Path, network: Network, site: str) -> SiteMap:
    file = validate(SparkplugMapping, read_data(path), str(path))
    with naming(str(path)):
        return bind(file, network, site)


def bind(file: SparkplugMapping, network: Network, site: str) -> SiteMap:
    parts: dict[str, Sequence[Any]] = {
        "bus": network.buses,
        "branch": network.branches,
        "switch": network.switches,
        "load": network.loads,
        "source": network.sources,
    }
    elements = [f"{kind}:{part.id}" for kind, listed in parts.items() for part in listed]
    controllers, bindings = controllers_of(network), []
    owners: dict[tuple[Address, str], str] = {}
    for section, known, what in (
        ("switches", [*controllers], "switch with a controller"),
        ("sources", [*controllers], "generator"),
        ("faults", elements, "element"),
        ("measurements", elements, "element"),
    ):
        entries = getattr(file, section)
        for element, at in _choose(section, entries, known, what).items():
            with naming(f"{section}[{at}], for {element}"):
                bindings.append(_bind(file, entries[at], element, site))
                _claim_metrics(bindings[-1], owners)
    if not bindings:
        raise InputError("it maps nothing: give switches, sources, faults or measurements")

    devices = {b.element: b for b in bindings if b.controller}
    commanded = {b.topic.removesuffix("state") + "command": b for b in devices.values()}
    statuses = (topics.CONTROLLER_STATUS.topic(site, str(b.controller)) for b in devices.values())
    native = frozenset((*statuses, *(b.topic for b in bindings)))
    taken_over = {
        field: tuple(
            part.model_copy(update={"controller": binding.controller})
            if (binding := devices.get(f"{kind}:{part.id}"))
            else part
            for part in parts[kind]
        )
        for kind, field in (("switch", "switches"), ("source", "sources"))
    }
    network = network.model_copy(update=taken_over)
    return SiteMap(site, file, network, tuple(bindings), commanded, native)


def _choose(
    section: str, entries: Sequence[AnyEntry], known: list[str], what: str
) -> dict[str, int]:
    """The entry of each element: the one that names it, or else the first whose pattern fits."""
    named: dict[str, int] = {}
    matched: dict[str, int] = {}
    exact = set(known)
    for at, entry in enumerate(entries):
        if isinstance(entry, SwitchEntry | SourceEntry):
            kind = "switch" if isinstance(entry, SwitchEntry) else "source"
            field, wanted = "ids", [f"{kind}:{name}" for name in entry.ids]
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


def _bind(file: SparkplugMapping, entry: AnyEntry, element: str, site: str) -> Binding:
    kind, name = split_element(element)
    entry = _fill(entry, name)
    address = Address(entry.group or file.group, entry.node, entry.device)
    match entry:
        case MeasurementEntry():
            return Binding(
                element, entry, address, topics.MEASUREMENT[kind].topic(site, name), None
            )
        case FaultEntry():
            topic = topics.FAULT.topic(site, native_name(element))
            return Binding(element, entry, address, topic, None)
    channel = topics.SWITCH_STATE if kind == "switch" else topics.SOURCE_STATE
    # A node's switches share a controller, so that they fall into doubt and leave it as one. One
    # by one, the core would start to isolate a fault with whichever came back first.
    controller = native_name(str(address.of_node) if kind == "switch" else element)
    return Binding(element, entry, address, channel.topic(site, name), controller)


def _fill(model: Any, name: str) -> Any:
    changes: dict[str, Any] = {}
    for field, value in model:
        if isinstance(value, FileModel):
            changes[field] = _fill(value, name)
        elif isinstance(value, tuple) and value and isinstance(value[0], Point):
            changes[field] = tuple(_fill(part, name) for part in value)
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


def _claim_metrics(binding: Binding, owners: dict[tuple[Address, str], str]) -> None:
    """A forgotten `{id}` would have one command move another switch."""
    entry = binding.entry
    own: list[Point] = []
    if isinstance(entry, SwitchEntry):
        own = [
            entry.position,
            *((entry.command.open, entry.command.close) if entry.command else ()),
        ]
    elif isinstance(entry, SourceEntry):
        own = [entry.role]
        if command := entry.command:
            own += [command.role, command.p_kw, command.q_kvar, command.droop_kw]
    for point in own:
        owner = owners.setdefault((binding.address, point.metric), binding.element)
        if owner != binding.element:
            raise InputError(
                f"metric {point.metric!r} of {binding.address} is already that of {owner}; "
                "put {id} in the name of the device or the metric"
            )
