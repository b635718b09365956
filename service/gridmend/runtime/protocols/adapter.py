"""The interface between a field protocol and the core.

The core speaks only native messages: the JSON topics that `gridmend_contracts` defines. An adapter
turns its devices' messages into native reports, and native commands into its devices' messages.

An `Adapter` says which elements its protocol serves, and it makes three parts:

- A `Translator` converts messages. It does no I/O and reads no clock, so storms run it in virtual
  time.
- A `Connection` does the I/O in the daemon, and feeds a translator.
- An `Inspector` checks the protocol's devices for `gridmend doctor`.
"""

import asyncio
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

from gridmend.control.site import Site
from gridmend.control.state import State
from gridmend.network.model import Grid
from gridmend.runtime.broker.claim import SiteClaim
from gridmend.runtime.broker.client import Connect
from gridmend.runtime.broker.probes import Probe
from gridmend.runtime.broker.session import BrokerSession
from gridmend.runtime.doctor.findings import Finding, Notes
from gridmend.runtime.driver import Driver
from gridmend.runtime.messages import Notice, Publication, Rejected
from gridmend.runtime.monitoring.observer import Observer
from gridmend_contracts import Network
from gridmend_contracts.files import FileModel, naming, read_data, validate


class Ports(NamedTuple):
    """The three functions through which a translator gives its output."""

    deliver: Callable[[str, bytes, bool, float], None]
    """Gives the core a native report. The arguments are those of `Driver.receive`."""
    send: Callable[[Publication], None]
    """Sends a message to a device. Outside MQTT, the topic is any name for the device."""
    complain: Callable[[Notice | Rejected], None]
    """Writes a warning to the log."""


class Translator(ABC):
    """Converts between one protocol's messages and native ones, with no I/O and no clock.

    A translator lasts for one connection. Each `now` is a time by the core's steady clock.
    """

    @abstractmethod
    def receive(self, now: float, topic: str, payload: bytes, retained: bool) -> None:
        """Takes one message from a device, and delivers the native reports that it stands for."""

    @abstractmethod
    def command(self, now: float, message: Publication) -> None:
        """Sends a native command to its device, now or never. It must not queue or resend one.

        The core is the caller, so any report that results must wait for `advance`.
        """

    @property
    def is_synced(self) -> bool:
        """Whether the core has had a report of every device, if only that it is offline."""
        return True

    def due(self) -> float:
        """Returns the time at which `advance` is next needed, or infinity."""
        return math.inf

    def advance(self, now: float) -> None:
        """Does the work that has fallen due, such as a poll or a timeout."""
        return


class Context(NamedTuple):
    """The parts of the running daemon that a connection may use."""

    driver: Driver
    observer: Observer
    claim: SiteClaim
    connect: Connect
    """Makes a new client for the site's broker."""
    set_problem: Callable[[str, str | None], None]
    """Shows a problem in the service's status, under a subject. A text of None clears it."""
    expect_command: Callable[[str, str, bytes | None], None]
    """Has the `AccessMonitor` check that the broker passes on a command that was just sent."""


class Connection(ABC):
    """The I/O of one protocol in the daemon. It is made once, when the core has started."""

    @abstractmethod
    async def run(self, session: BrokerSession, synced: asyncio.Event) -> None:
        """Talks to the devices until it is cancelled. It is called for each broker session.

        A session means that this instance holds the site and may command it. The method sets
        `synced` once the core has had a report of every device. Raising `aiomqtt.MqttError` ends
        the session for all protocols, and a new one follows. Any other error stops the service.
        """

    @abstractmethod
    def command(self, message: Publication) -> None:
        """Passes a native command to the translator, or drops it if there is no connection."""

    async def run_across_sessions(self) -> None:
        """Runs, for the life of the service, any work that must outlast a broker session."""
        return


class Inspector(ABC):
    """One protocol's part in `gridmend doctor`. It listens, and never commands a device."""

    needed_topics: Sequence[str] = ()
    """The topic filters that the service must be allowed to read."""
    useful_topics: Sequence[str] = ()
    """More filters for the doctor to listen to. The broker may refuse these."""

    def check_mapping(self) -> Iterable[Finding]:
        """Returns the findings about the mapping file, which need no connection."""
        return ()

    def take(self, unix_s: float, topic: str, data: bytes, retained: bool) -> None:
        """Takes one message of this protocol that the doctor overheard on the broker."""
        return

    async def poll(self, listen_s: float) -> None:
        """Reads the devices that are not on the broker, for up to `listen_s` seconds."""
        return

    @abstractmethod
    def check_devices(self, kept: State | None) -> Iterable[Finding]:
        """Returns the findings about the devices, once the doctor has finished listening.

        `kept` is the state of the running service, or None if that is not known.
        """


class Adapter(ABC):
    """One field protocol as it is set up for one site."""

    name: ClassVar[str]
    """The protocol's name in log lines and findings."""
    commanded: Mapping[str, str]
    """The elements whose commands go through this adapter, by native command topic."""

    @abstractmethod
    def translator(self, site: Site, now: float, ports: Ports) -> Translator:
        """Returns a new translator. It may read the control state in `site`, but not change it."""

    @abstractmethod
    def connection(self, context: Context) -> Connection:
        """Returns the protocol's connection for the daemon."""

    @abstractmethod
    def inspector(self, grid: Grid, notes: Notes) -> Inspector:
        """Returns the protocol's inspector, which may add to the doctor's `notes`."""

    def probes(self) -> Iterable[Probe]:
        """Returns harmless messages that test whether the broker will pass on the commands."""
        return ()


class MappedAdapter(Adapter):
    """An adapter that serves the elements named in a mapping file. The others stay native."""

    file_model: ClassVar[type[FileModel]]
    """The model of the mapping file."""
    network: Network
    """The site's network, with any controller names that the mapping gives to its devices."""
    native_topics: frozenset[str]
    """The native topics on which this adapter reports. Others' messages on them are ignored."""

    @abstractmethod
    def __init__(self, mapping: Any, network: Network, site: str) -> None:
        """Binds a `file_model` to the network's elements. Raises `InputError` if it cannot."""

    @classmethod
    def read(cls, path: Path, network: Network, site: str) -> Self:
        """Returns the adapter for a mapping file in TOML or JSON."""
        mapping = validate(cls.file_model, read_data(path), str(path))
        with naming(str(path)):
            return cls(mapping, network, site)

    @classmethod
    def require_libraries(cls) -> None:
        """Raises `InputError`, worded as "cause: advice", if a library is not installed."""
        return

    @abstractmethod
    def is_own_topic(self, topic: str) -> bool:
        """Returns whether a message from the field belongs to this protocol."""


def controllers_of(network: Network) -> dict[str, str]:
    """Returns the controller's name for each remote-controlled switch and each generator."""
    switches = {f"switch:{s.id}": s.controller or s.id for s in network.switches if s.controlled}
    units = {f"source:{s.id}": s.controller or s.id for s in network.sources if s.kind != "grid"}
    return switches | units
