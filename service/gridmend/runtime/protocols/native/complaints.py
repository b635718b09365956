"""Decides when a sender's bad messages are a lasting problem and not a burst of noise.

A lasting problem becomes a `WireProblem`, an event that names the sender and may have the core stop
relying on its reports. Single bad messages are not events, so a flood never reaches the journal.
"""

from collections.abc import Collection
from dataclasses import dataclass

from gridmend.control.events import WireProblem
from gridmend.control.telemetry.ordering import LATEST_S
from gridmend.runtime.protocols.native.payloads import Flaw

_LEAST_COUNT, _LEAST_SPAN_S = 3, 1.0
_MOST_SENDERS = 2000
_DEVICES = ("switch:", "source:", "load:", "regulator:", "capacitor:")
_JITTER_S = 0.5
_OLDER = Flaw(
    "", "its reports are older than one that it sent before; set its clock, or send boot and seq"
)


@dataclass
class _Run:
    """One sender's bad messages since its last good one."""

    since: float
    count: int = 0
    field: str = ""
    lag_s: float = 0.0
    named: WireProblem | None = None


class Complaints:
    """Counts each sender's bad messages. Each method returns a new `WireProblem`, or None.

    A sender is named by its element, such as `switch:7-8`, or is `fault:ID`, `meter:KIND:ID` or
    `controller:ID`.
    """

    def __init__(self) -> None:
        self._runs: dict[str, _Run] = {}

    def take_unreadable(
        self, now: float, sender: str, flaw: Flaw, retained: bool
    ) -> WireProblem | None:
        """Counts a message that cannot be used.

        One retained message is enough for a concern, because it is the last thing that its sender
        said.
        """
        run = self._count(now, sender)
        is_persistent = retained or _is_persistent(run, now)
        if is_persistent or flaw.is_ambiguous:
            return _new_concern(run, sender, flaw, is_persistent and sender.startswith(_DEVICES))
        return None

    def take_older(self, now: float, sender: str, lag_s: float) -> WireProblem | None:
        """Counts a report that was dropped for being older than one already received.

        Reports that the network delayed differ in their lag, and they start the count again.
        Reports from a clock that was set back all have the same lag.
        """
        run = self._count(now, sender)
        if lag_s < LATEST_S and abs(lag_s - run.lag_s) > _JITTER_S:
            run.since, run.count = now, 1
        run.lag_s = lag_s
        if _is_persistent(run, now):
            return _new_concern(run, sender, _OLDER, sender.startswith(_DEVICES))
        return None

    def take_used(
        self, now: float, sender: str, flaw: Flaw | None, fields: Collection[str] = ()
    ) -> WireProblem | None:
        """Takes a message that was used. A flawless one ends its sender's concern.

        `fields` are the names of the fields that could be read.
        """
        is_meter = sender.startswith("meter:")
        if flaw:
            run = self._count(now, sender)
            run.field, is_persistent = flaw.field, _is_persistent(run, now)
            if not is_meter:  # The device's state is known again.
                run.count = 0
            if flaw.is_ambiguous or run.named or is_persistent:
                return _new_concern(run, sender, flaw, False, is_used=True)
            return None
        past = self._runs.get(sender)
        # A meter may send each quantity in a message of its own.
        if past is None or (is_meter and past.field and past.field not in fields):
            return None
        del self._runs[sender]
        return WireProblem(sender, None) if past.named else None

    def _count(self, now: float, sender: str) -> _Run:
        run = self._runs.get(sender) or _Run(now)
        # Anyone can make up fault ids, so those are limited. The network limits the other senders.
        if len(self._runs) < _MOST_SENDERS or not sender.startswith("fault:"):
            self._runs[sender] = run
        run.since = run.since if run.count else now
        run.count += 1
        return run


def _is_persistent(run: _Run, now: float) -> bool:
    return run.count >= _LEAST_COUNT and now - run.since >= _LEAST_SPAN_S


def _new_concern(
    run: _Run, sender: str, flaw: Flaw, distrust: bool, is_used: bool = False
) -> WireProblem | None:
    """Returns a concern about a sender, unless the same one has been raised already.

    A sender that is distrusted stays so until one of its reports is used.
    """
    if run.named and (run.named.distrust == distrust or (run.named.distrust and not is_used)):
        return None
    who = sender.replace("meter:", "the meter at ", 1) if sender.startswith("meter:") else sender
    verdict = "is not relied on" if distrust else "sends bad messages"
    run.named = WireProblem(sender, f"{who} {verdict}: {flaw.cause[:200]}", distrust)
    return run.named
