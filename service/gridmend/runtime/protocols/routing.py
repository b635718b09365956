"""Decides which protocol adapter serves each element of a site."""

from collections.abc import Iterator, Sequence

from gridmend.runtime.broker.probes import PROBE_ID, Probe, reply_probe
from gridmend.runtime.config import Config
from gridmend.runtime.protocols.adapter import Adapter, MappedAdapter
from gridmend.runtime.protocols.native.adapter import NativeAdapter
from gridmend.runtime.protocols.registry import PROTOCOLS
from gridmend_contracts import InputError, Network


class Adapters:
    """All the adapters of one site: one for each mapping file, and the native one for the rest."""

    def __init__(self, site: str, network: Network, mapped: Sequence[MappedAdapter] = ()) -> None:
        self._site, self.network, self.mapped = site, network, mapped
        self.native = NativeAdapter(site, network, mapped)
        # The adapter that carries each command, by native command topic.
        self.commanded = {topic: adapter for adapter in self for topic in adapter.commanded}

    def __iter__(self) -> Iterator[Adapter]:
        return iter((self.native, *self.mapped))

    def owner_of(self, topic: str) -> Adapter:
        """Returns the adapter that reads a message from the field."""
        return next((a for a in self.mapped if a.is_own_topic(topic)), self.native)

    def require_libraries(self) -> None:
        """Raises `InputError` if a protocol needs a library that is not installed."""
        for adapter in self.mapped:
            adapter.require_libraries()

    def probes(self) -> list[Probe]:
        """Returns the messages that test the broker's access list for replies and all commands."""
        return [reply_probe(self._site, PROBE_ID), *(p for a in self for p in a.probes())]


def read_adapters(config: Config, network: Network) -> Adapters:
    """Reads the configured mapping files. The result's `network` has their controller names."""
    mapped: list[MappedAdapter] = []
    for protocol in PROTOCOLS.values():
        if path := getattr(config, protocol.setting):
            adapter = protocol.load().read(path, network, config.site)
            for other in mapped:
                if both := adapter.native_topics & other.native_topics:
                    raise InputError(f"{path}: {min(both)} is already mapped to {other.name}")
            mapped.append(adapter)
            network = adapter.network
    return Adapters(config.site, network, mapped)
