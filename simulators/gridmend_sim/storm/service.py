"""The interface that a service must offer to be tested in a storm."""

from datetime import datetime
from typing import Protocol


class Service(Protocol):
    """A restoration service that runs in virtual time, with no I/O of its own.

    Times are virtual seconds, and never go back. Topics are full MQTT topics, for the site `SITE`.

    The storm calls `take` after every call other than `kill` and `due_s`. Whatever `take` returns
    while the service is disconnected is lost. Nothing is called between `kill` and `start`.

    A Sparkplug host must publish each mapped command twice: first in the native form, for the
    judge, and then in the Sparkplug form, for the edge node.
    """

    def start(self, now_s: float, wall: datetime) -> None:
        """Starts the service, with no memory but its journal. Its clock reads `wall`."""

    def kill(self) -> None:
        """Ends the service without warning, and with no call of `disconnect`."""

    def connect(self, now_s: float) -> None: ...

    def disconnect(self, now_s: float) -> None: ...

    def deliver(self, now_s: float, topic: str, payload: bytes, retained: bool) -> None: ...

    def synced(self, now_s: float) -> None:
        """Signals that all the retained messages that follow a `connect` have been delivered."""

    def step_clock(self, now_s: float, wall: datetime) -> None:
        """Sets the clock of the service's machine to `wall`, which may be the wrong time."""

    def due_s(self) -> float | None:
        """Returns the time at which the service next needs `advance`, if any."""

    def advance(self, now_s: float) -> None: ...

    def take(self) -> list[tuple[str, bytes, bool]]:
        """Returns the topic, payload and retain flag of each message sent since the last call."""
