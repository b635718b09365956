"""The metrics of customers' interruptions, with the scheme and as they would be without it."""

from prometheus_client import CollectorRegistry, Counter, Gauge

from gridmend.control.events import Note
from gridmend.runtime.journal.impact import FIGURES, Impact


class CustomerMetrics:
    """Follows the `unserved` notes, as the report of an incident does."""

    def __init__(self, registry: CollectorRegistry) -> None:
        def counter(name: str, meaning: str) -> Counter:
            return Counter(f"gridmend_{name}", meaning, ["case"], registry=registry)

        meaning = "Customers without supply in the open incident"
        self._unserved = Gauge("gridmend_customers_unserved", meaning, ["case"], registry=registry)
        self._counters = (
            counter("customers_interrupted", "Customers interrupted in incidents, however briefly"),
            counter("customers_sustained", "Customers interrupted for more than 5 minutes"),
            counter(
                "customer_interruption_seconds", "Customers' time without supply: CMI times 60"
            ),
        )
        self._impacts = {case: Impact() for case in FIGURES}
        self._counted_at = 0.0
        self.advance(0.0)  # Starts every series.

    def see(self, note: Note, now: float) -> None:
        if note.kind in ("unserved", "end"):
            self.advance(now, note)

    def advance(self, now: float, note: Note | None = None) -> None:
        """Counts the time up to `now`, and then what the note says, if there is one."""
        passed_s, self._counted_at = max(now - self._counted_at, 0), now
        for case, figure in FIGURES.items():
            impact = self._impacts[case]
            before = _totals(impact)
            impact.extend(passed_s)
            if note and figure in note.figures:
                impact.take(int(note.figures[figure]))
            for counter, old, new in zip(self._counters, before, _totals(impact), strict=True):
                counter.labels(case).inc(new - old)
            if note and note.kind == "end":
                self._impacts[case] = Impact()
            self._unserved.labels(case).set(self._impacts[case].unserved)


def _totals(impact: Impact) -> tuple[float, ...]:
    return impact.interrupted, impact.sustained, 60 * impact.cmi
