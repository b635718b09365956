"""Adds up what an incident costs customers, from the changing count of those without supply."""

from pydantic import BaseModel, PrivateAttr

from gridmend.network.interruptions import MOMENTARY_S

FIGURES = {"with_scheme": "customers", "without_scheme": "customers_without_scheme"}
"""The figure of an `unserved` note that each of an incident's two impacts follows."""


class Impact(BaseModel):
    """The customers interrupted in one incident, and their customer-minutes (CMI)."""

    unserved: int = 0  # At the latest time.
    interrupted: int = 0  # The most at one time.
    sustained: int = 0  # The most who were without supply for longer than a momentary interruption.
    cmi: float = 0.0  # Every minute counts, those of momentary interruptions too.
    # For each count of customers: the time for which at least that many have been without supply.
    _lasted_s: dict[int, float] = PrivateAttr(default_factory=dict)

    def take(self, customers: int) -> None:
        """Records a new count of the customers without supply."""
        longest_s = max((s for count, s in self._lasted_s.items() if count >= customers), default=0)
        self._lasted_s = {count: s for count, s in self._lasted_s.items() if count < customers}
        self._lasted_s[customers] = longest_s
        self.unserved, self.interrupted = customers, max(self.interrupted, customers)

    def extend(self, seconds: float) -> None:
        """Lets some time pass at the present count."""
        self.cmi += self.unserved * seconds / 60
        for count in self._lasted_s:
            self._lasted_s[count] += seconds
            if self._lasted_s[count] > MOMENTARY_S:
                self.sustained = max(self.sustained, count)
