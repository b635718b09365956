"""Binds the entries of a Sparkplug mapping file to the network's elements."""

from collections.abc import Iterator
from dataclasses import dataclass

from gridmend.runtime.protocols.adapter import controllers_of
from gridmend.runtime.protocols.sparkplug.payload import NAMESPACE, Address
from gridmend.runtime.protocols.sparkplug.templates import choose, fill
from gridmend_contracts import InputError, Network, topics
from gridmend_contracts.elements import KINDS, split_element
from gridmend_contracts.files import FileModel, naming
from gridmend_contracts.sparkplug import (
    AnyEntry,
    FaultEntry,
    Guards,
    LoadEntry,
    MeasurementEntry,
    Point,
    SourceEntry,
    SparkplugMapping,
    SwitchEntry,
)


@dataclass(frozen=True, eq=False)
class Binding:
    """One element with its entry of the mapping file, in which each `{id}` has been filled in."""

    element: str
    entry: AnyEntry
    address: Address
    topic: str  # The native topic on which the element is reported to the core.
    controller: str | None = None  # Only a switch, a source or a load has one.


@dataclass(frozen=True)
class SiteMap:
    """A mapping file, bound to one site's network."""

    site: str
    file: SparkplugMapping
    network: Network  # With the controllers that the mapping gives.
    bindings: tuple[Binding, ...]
    commanded: dict[str, Binding]  # By native command topic.
    native_topics: frozenset[str]

    @property
    def subscriptions(self) -> list[str]:
        """One topic filter for each mapped edge node."""
        nodes = dict.fromkeys(binding.address.of_node for binding in self.bindings)
        return [f"{NAMESPACE}/{group}/+/{node}/#" for group, node, _ in nodes]


def native_name(name: str) -> str:
    """Returns the id under which the core knows a mapped fault or controller."""
    if len(native := f"spb:{name}") > 200:
        raise InputError(f"{name!r} is too long a name")
    return native


def points(model: FileModel, but: str = "") -> Iterator[Point]:
    """Yields every metric that an entry refers to, except those under the field named `but`."""
    for name, value in model:
        for part in value if isinstance(value, tuple) else (value,):
            if isinstance(part, Point):
                yield part
            elif isinstance(part, FileModel) and name != but:
                yield from points(part)


def bind(file: SparkplugMapping, network: Network, site: str) -> SiteMap:
    """Binds each entry to its elements. Raises `InputError`, naming the entry, if one is wrong."""
    ids, controlled = network.ids(), [*controllers_of(network)]
    elements = [f"{kind}:{name}" for kind in KINDS for name in ids[kind]]
    curtailable = [f"load:{load.id}" for load in network.loads if load.min_kw is not None]
    bindings = []
    owners: dict[tuple[Address, str], str] = {}
    for section, known, what in (
        ("switches", controlled, "switch with a controller"),
        ("sources", controlled, "generator"),
        ("loads", curtailable, "load with a min_kw"),
        ("faults", elements, "element"),
        ("measurements", elements, "element"),
    ):
        entries = getattr(file, section)
        for element, at in choose(section, entries, known, what).items():
            with naming(f"{section}[{at}], for {element}"):
                bindings.append(_bind(file, entries[at], element, site))
                _claim_metrics(bindings[-1], owners)
    if not bindings:
        raise InputError("it maps nothing: give switches, sources, loads, faults or measurements")

    devices = {b.element: b for b in bindings if b.controller}
    commanded = {b.topic.removesuffix("state") + "command": b for b in devices.values()}
    statuses = (topics.CONTROLLER_STATUS.topic(site, str(b.controller)) for b in devices.values())
    native = frozenset((*statuses, *(b.topic for b in bindings)))
    return SiteMap(site, file, _taken_over(network, devices), tuple(bindings), commanded, native)


def _bind(file: SparkplugMapping, entry: AnyEntry, element: str, site: str) -> Binding:
    kind, name = split_element(element)
    entry = fill(entry, name)
    address = Address(entry.group or file.group, entry.node, entry.device)
    controller = None
    match entry:
        case SwitchEntry():
            # A node's switches share a controller, so that they go offline and come back together.
            # Otherwise the core would start to isolate a fault with whichever came back first.
            topic = topics.SWITCH_STATE.topic(site, name)
            controller = native_name(str(address.of_node))
        case SourceEntry():
            topic, controller = topics.SOURCE_STATE.topic(site, name), native_name(element)
        case LoadEntry():
            topic, controller = topics.LOAD_STATE.topic(site, name), name
        case FaultEntry():
            topic = topics.FAULT.topic(site, native_name(element))
        case MeasurementEntry():
            topic = topics.MEASUREMENT[kind].topic(site, name)
    return Binding(element, entry, address, topic, controller)


def _claim_metrics(binding: Binding, owners: dict[tuple[Address, str], str]) -> None:
    """Raises `InputError` if two devices share a metric for their state or their commands.

    That happens when `{id}` is forgotten. One device's command would then move another device, or
    be confirmed by another's report.
    """
    own: list[Point | None] = []
    match entry := binding.entry:
        case SwitchEntry():
            own = [entry.position, *entry.phases, entry.setting_group]
        case SourceEntry():
            own = [entry.role, entry.p_kw, entry.q_kvar, entry.droop_kw]
        case LoadEntry():
            own = [entry.limited, entry.p_kw]
    if command := getattr(entry, "command", None):
        own += [point for name, point in command if name not in Guards.model_fields]
    for point in filter(None, own):
        owner = owners.setdefault((binding.address, point.metric), binding.element)
        if owner != binding.element:
            raise InputError(
                f"metric {point.metric!r} of {binding.address} is already that of {owner}; "
                "put {id} in the name of the device or the metric"
            )


def _taken_over(network: Network, devices: dict[str, Binding]) -> Network:
    """Returns the network with the mapping's controller names in place of its own."""
    changes = {
        group: tuple(
            part.model_copy(update={"controller": binding.controller})
            if (binding := devices.get(f"{kind}:{part.id}"))
            else part
            for part in getattr(network, group)
        )
        for kind, group in (("switch", "switches"), ("source", "sources"))
    }
    network = network.model_copy(update=changes)
    # A load's controller always has the load's id. Were it shared, the load's node would vouch for
    # a native controller that has died.
    for element, controller in controllers_of(network).items():
        if f"load:{controller}" in devices:
            raise InputError(
                f"load:{controller} is mapped, but shares its controller with {element}; map that"
                " too, or give it a controller of another name"
            )
    return network
