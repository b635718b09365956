"""The adapter for devices behind Sparkplug B edge nodes."""

from collections.abc import Iterable

from gridmend.control.site import Site
from gridmend.network.model import Grid
from gridmend.runtime.broker.probes import PROBE_ID, Probe
from gridmend.runtime.doctor.findings import Notes
from gridmend.runtime.protocols.adapter import (
    Connection,
    Context,
    Inspector,
    MappedAdapter,
    Ports,
    Translator,
)
from gridmend.runtime.protocols.sparkplug.host import Host
from gridmend.runtime.protocols.sparkplug.inspector import SparkplugInspector
from gridmend.runtime.protocols.sparkplug.mapping import bind
from gridmend.runtime.protocols.sparkplug.payload import NAMESPACE, Address, require_protobuf
from gridmend.runtime.protocols.sparkplug.translator import SparkplugTranslator
from gridmend_contracts import Network
from gridmend_contracts.sparkplug import SparkplugMapping


class SparkplugAdapter(MappedAdapter):
    """Serves the elements that a Sparkplug mapping file names."""

    name = "Sparkplug"
    file_model = SparkplugMapping

    def __init__(self, mapping: SparkplugMapping, network: Network, site: str) -> None:
        self.map = site_map = bind(mapping, network, site)
        self.network, self.native_topics = site_map.network, site_map.native_topics
        self.commanded = {topic: binding.element for topic, binding in site_map.commanded.items()}

    @classmethod
    def require_libraries(cls) -> None:
        require_protobuf()

    def is_own_topic(self, topic: str) -> bool:
        return topic.startswith(NAMESPACE)

    def translator(self, site: Site, now: float, ports: Ports) -> Translator:
        return SparkplugTranslator(self.map, site, now, ports)

    def connection(self, context: Context) -> Connection:
        return Host(self.map, context)

    def inspector(self, grid: Grid, notes: Notes) -> Inspector:
        return SparkplugInspector(self.map, notes)

    def probes(self) -> Iterable[Probe]:
        """Returns probes of the topics for device commands and for rebirth requests."""
        commanded = [binding.address for binding in self.map.commanded.values()]
        nodes = [binding.address.of_node for binding in self.map.bindings]
        return dict.fromkeys(map(_probe, (*commanded, *nodes)))


def _probe(address: Address) -> Probe:
    def topic(name: str) -> str:
        return Address(address.group, name, address.device and name).topic("CMD")

    return Probe(topic("+"), topic(PROBE_ID), b"\x08\x01")  # A timestamp, and no metric.


ADAPTER = SparkplugAdapter
