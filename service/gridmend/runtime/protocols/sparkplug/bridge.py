"""Routes messages between the translator, the core and the broker, with no I/O and no clock."""

import math
from collections import deque
from collections.abc import Callable, Iterable

from gridmend.control.site import Site
from gridmend.runtime.messages import Publication, Rejected
from gridmend.runtime.protocols.sparkplug.mapping import SiteMap
from gridmend.runtime.protocols.sparkplug.reports import Instant, Native
from gridmend.runtime.protocols.sparkplug.translator import Notice, Output, Send, Translator


class Bridge:
    """Lasts for one connection. Each `now` is by the core's steady clock."""

    def __init__(
        self,
        site_map: SiteMap,
        site: Site,
        now: float,
        *,
        deliver: Callable[[Native], None],
        send: Callable[[Send], None],
        complain: Callable[[Notice | Rejected], None],
    ) -> None:
        self._site, self._deliver, self._send, self._complain = site, deliver, send, complain
        self._translator = Translator(site_map, site, self._instant(now))
        self._inbound: deque[Native] = deque()

    @property
    def is_synced(self) -> bool:
        return self._translator.is_synced

    def due(self) -> float:
        """When `advance` is next needed."""
        return -math.inf if self._inbound else self._translator.due()

    def receive(self, now: float, topic: str, payload: bytes, retained: bool) -> None:
        self._route(self._translator.receive(self._instant(now), topic, payload, retained))
        self._drain()

    def advance(self, now: float) -> None:
        self._route(self._translator.advance(self._instant(now)))
        self._drain()

    def command(self, now: float, message: Publication) -> None:
        """The core is the caller, so what there is for it has to wait."""
        self._route(self._translator.command(self._instant(now), message))

    def _instant(self, now: float) -> Instant:
        return Instant(now, now + self._site.state.offset_s)

    def _route(self, outputs: Iterable[Output]) -> None:
        for item in outputs:
            match item:
                case Send():
                    self._send(item)
                case Native():
                    self._inbound.append(item)
                case _:
                    self._complain(item)

    def _drain(self) -> None:
        while self._inbound:
            self._deliver(self._inbound.popleft())
