"""A site's own history of each load's and PV source's power, as a forecast of last resort."""

import base64
import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Self

import numpy as np

from gridmend.network.jit import Floats
from gridmend.network.profile import Profile
from gridmend_contracts import Network
from gridmend_contracts.forecast import Forecast

MEMORY_DAYS = 7
"""Each hour's mean weighs as this many days at most, so that it follows the seasons."""

_STEPS = 2047  # A stored power is within half of this fraction of its element's peak.


@dataclass(frozen=True, eq=False)
class History:
    """The mean power of some elements in each hour of the day, by UTC."""

    names: tuple[str, ...] = ()
    mean_kw: Floats = field(default_factory=lambda: np.zeros((0, 24)))
    seen_h: Floats = field(default_factory=lambda: np.zeros((0, 24)))  # The weight of each mean.

    def update(self, p_kw: Mapping[str, float], end_s: float, seconds: float) -> Self:
        """Adds the mean powers of the `seconds` before the Unix time `end_s`.

        Give only what was measured: the draw of loads that had supply, and the power that PV
        sources had available. A dark load's zero would be forecast as no demand.
        """
        row_of = {name: row for row, name in enumerate(self.names)}
        given = {name: kw for name, kw in p_kw.items() if np.isfinite(kw)}
        rows = [row_of.setdefault(name, len(row_of)) for name in given]
        more = ((0, len(row_of) - len(self.names)), (0, 0))
        mean_kw, seen_h = np.pad(self.mean_kw, more), np.pad(self.seen_h, more)
        kw, end_h = np.array([*given.values()]), end_s / 3600
        start_h = end_h - min(seconds / 3600, 24)
        for hour in range(int(start_h), int(end_h) + 1):
            if (hours := min(end_h, hour + 1) - max(start_h, hour)) > 0:
                at = rows, hour % 24
                mean_kw[at] += (kw - mean_kw[at]) * hours / (seen_h[at] + hours)
                seen_h[at] = np.minimum(seen_h[at] + hours, MEMORY_DAYS)
        return replace(self, names=tuple(row_of), mean_kw=mean_kw, seen_h=seen_h)

    def as_forecast(
        self, network: Network, start: datetime, period_min: float, periods: int
    ) -> Forecast:
        """Forecasts every load and PV source. The network needs at least one of them.

        In an hour with no history, a load draws the network file's power and PV gives nothing.
        """
        usual_kw = {f"load:{load.id}": load.total_kva.real for load in network.loads}
        usual_kw |= {f"source:{s.id}": 0.0 for s in network.sources if s.technology == "pv"}
        row_of = {name: row for row, name in enumerate(self.names)}
        rows = [row_of.get(name, -1) for name in usual_kw]  # The last row is the one padded on.
        mean_kw, seen_h = (np.pad(a, ((0, 1), (0, 0)))[rows] for a in (self.mean_kw, self.seen_h))
        kw = np.where(seen_h > 0, mean_kw, np.array([*usual_kw.values()])[:, None])
        note = "there is no forecast, so the site's own history is used"
        if share := (seen_h == 0).mean():
            note += (
                f"; it lacks {max(share, 0.01):.0%} of the hours, in which loads have the network"
                " file's power and PV has none"
            )
        midnight = start.astimezone(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
        day = Profile(midnight, 60, dict(zip(usual_kw, kw, strict=True)), (note,))
        return day.cut(start, period_min, periods).as_forecast()

    def packed(self) -> str:
        """Returns the history as short text, for the journal."""
        peak_kw = abs(self.mean_kw).max(axis=1, initial=1e-6).astype("<f4")
        steps = np.rint(self.mean_kw / peak_kw[:, None] * _STEPS).astype("<i2")
        quarters = np.ceil(self.seen_h * 4 - 1e-9).astype("u1")
        parts = peak_kw.tobytes(), steps.tobytes(), quarters.tobytes()
        data = json.dumps(self.names).encode() + b"\n" + b"".join(parts)
        return base64.b64encode(zlib.compress(data, 1)).decode()

    @classmethod
    def unpacked(cls, text: str) -> Self:
        """Reads what `packed` wrote. Empty text is an empty history."""
        if not text:
            return cls()
        head, _, data = zlib.decompress(base64.b64decode(text)).partition(b"\n")
        names = tuple(json.loads(head))
        count = len(names)
        peak_kw = np.frombuffer(data[: 4 * count], "<f4").astype(float)
        steps = np.frombuffer(data[4 * count : 52 * count], "<i2").reshape(count, 24)
        quarters = np.frombuffer(data[52 * count :], "u1").reshape(count, 24)
        return cls(names, steps * peak_kw[:, None] / _STEPS, quarters / 4)
