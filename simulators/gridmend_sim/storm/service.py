"""What a storm needs of the service under test."""

from datetime import datetime
from typing import Protocol


class Service(Protocol):
    """Times are virtual seconds, and never go back. Topics are whole, under the site `SITE`.

    `take` is called after every other call but `kill` and `due_s`. What it returns while the
    service is not connected is lost. Between `kill` and `start`, nothing is called.

    A Sparkplug host gives each mapped command twice: in its native form, and then for its node.
    """

    def start(self, now_s: float, wall: datetime) -> None:
        """The process starts, with its journal and nothing else. Its clock reads `wall`."""

    def kill(self) -> None:
        """The process ends without warning, and with no `disconnect`."""

    def connect(self, now_s: float) -> None: ...

    def disconnect(self, now_s: float) -> None: ...

    def deliver(self, now_s: float, topic: str, payload: bytes, retained: bool) -> None: ...

    def synced(self, now_s: float) -> None:
        """The retained messages that follow a `connect` have all been delivered."""

    def step_clock(self, now_s: float, wall: datetime) -> None:
        """The clock of its machine is set, rightly or wrongly, and now reads `wall`."""

    def due_s(self) -> float | None:
        """When it next wants `advance`."""

    def advance(self, now_s: float) -> None: ...

    def take(self) -> list[tuple[str, bytes, bool]]:
        """The topic, payload and retain flag of what it has published since the last call."""
