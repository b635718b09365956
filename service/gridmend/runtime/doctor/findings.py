"""The results of the doctor's checks, and the notes that it takes while it listens."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

from gridmend_contracts import FaultReport

Level = Literal["ok", "warn", "fail"]


class Finding(NamedTuple):
    """One result of a check: its severity, what was found, what to do, and the things affected."""

    check: str
    level: Level
    text: str
    advice: str = ""
    items: tuple[str, ...] = ()


def if_any(
    items: Iterable[str], check: str, level: Level, text: str, advice: str
) -> Iterator[Finding]:
    """Yields one finding that lists and counts `items`, or nothing if there are none."""
    if listed := tuple(items):
        yield Finding(check, level, f"{text}: {len(listed)}", advice, listed)


class Symptom(NamedTuple):
    """One kind of wrong message that the doctor may overhear, with the finding to make of it."""

    rank: int  # Findings are listed in this order.
    check: str
    level: Level
    text: str
    advice: str


UNKNOWN_DEVICE = Symptom(
    0,
    "devices",
    "warn",
    "heard, but not in the model",
    "add them to the network or the mapping, or correct their ids; letter case counts",
)
UNREADABLE = Symptom(
    1,
    "devices",
    "fail",
    "messages that the service would reject",
    "mend what sends them, and delete any that are retained",
)
WRONGLY_RETAINED = Symptom(
    5,
    "broker",
    "warn",
    "retained messages that do not belong",
    "delete each by publishing an empty retained message, and mend what sent it",
)
_MOST_NOTED = 1000


class Notes:
    """The observations that the inspectors of all protocols collect while the doctor listens."""

    def __init__(self) -> None:
        self.faults: dict[str, FaultReport] = {}  # The latest fault reports, by id.
        self.ahead_s: dict[str, float] = {}  # How far each sender's clock is ahead of ours.
        self._noted: dict[Symptom, dict[str, str]] = defaultdict(dict)

    def note(self, symptom: Symptom, subject: str, detail: str = "") -> None:
        """Records a symptom of one subject, such as a topic. A repeat replaces the record."""
        if len(self._noted[symptom]) < _MOST_NOTED:
            self._noted[symptom][subject] = f"{subject} ({detail})" if detail else subject

    def note_clock(self, sender: str, ahead_s: float) -> None:
        """Records how far a message's timestamp was ahead of our clock.

        Delay only makes a clock seem behind, so the largest value for a sender is the truest.
        """
        self.ahead_s[sender] = max(ahead_s, self.ahead_s.get(sender, -math.inf))

    def findings(self) -> Iterator[Finding]:
        """Yields one finding for each symptom that was noted."""
        for (_, check, level, text, advice), noted in sorted(self._noted.items()):
            yield from if_any(sorted(noted.values()), check, level, text, advice)
