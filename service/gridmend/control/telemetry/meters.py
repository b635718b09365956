"""Turns the stream of measurements into the load estimates that plans are made with.

Measurements arrive too fast to pass each one through the state machine. So `Meters` stands in front
of it, and gives it only the changes that matter. Like the machine, it does no I/O and reads no
clock.
"""

import math
from collections import Counter
from collections.abc import Callable

import numpy as np

from gridmend.checks.radiality import barred_chords
from gridmend.control.events import (
    CapacityMeasured,
    Dropped,
    ExtremesMeasured,
    LoadsEstimated,
    SupplyReported,
    WireProblem,
)
from gridmend.control.model.ranges import configured_ranges
from gridmend.control.policy import Policy
from gridmend.control.state.telemetry import LastHeard
from gridmend.control.telemetry import ordering
from gridmend.control.telemetry.estimating import Estimating, Outcome
from gridmend.control.telemetry.extremes import Extremes
from gridmend.network.controls import Positions
from gridmend.network.jit import Complexes, Mask
from gridmend.network.model import Grid
from gridmend.network.topology import Tree
from gridmend.powerflow.estimation.estimator import Estimate, Snapshot
from gridmend.powerflow.estimation.readings import (
    DEAD_BELOW_PU,
    Places,
    demand_kva,
    usable_voltage_pu,
)
from gridmend_contracts import Measurement
from gridmend_contracts.messages import by_phase

_ZERO_TRUSTED_AFTER_S = 10.0  # A fresh reading of zero may come from a trip not yet reported.
_DEADBAND = 0.02
_SOC_DEADBAND = 0.005
_RAISED_BY_VOLTAGE = 1.1  # A smaller rise that only voltages show is taken for their noise.


def _sole_occupants(grid: Grid) -> dict[str, str]:
    """Returns what a reading at each bus stands for: its grid source, or else its only load."""
    network = grid.network
    parts = Counter(part.bus for part in (*network.loads, *network.sources))
    loads = {f"bus:{load.bus}": f"load:{load.id}" for load in network.loads if parts[load.bus] == 1}
    return loads | {f"bus:{s.bus}": f"source:{s.id}" for s in network.sources if s.kind == "grid"}


class Meters:
    """The latest reading and the running average of every load and source."""

    def __init__(self, grid: Grid, policy: Policy, tree: Tree) -> None:
        self._grid, self._policy, self._tree = grid, policy, tree
        count = len(grid.nominal_kva)
        self._nominal: list[complex] = grid.nominal_kva.tolist()
        self._live: list[bool] = tree.live[grid.demand_node].tolist()
        self._heard: dict[str, LastHeard] = {}
        self._inbox: dict[int, tuple[complex, float]] = {}
        self._zero_since: dict[int, float] = {}
        self._places = Places(grid)
        self._estimating = Estimating(self._places, policy.stale_after)
        self._summed_at = self._contradicted_at = -math.inf
        self._last = grid.nominal_kva.copy()
        self._metered = np.zeros(count, bool)
        self._read_at, self._dark_at = np.full((2, count), -np.inf)
        self._cold_until = np.full(count, -np.inf)
        self._disturbed = np.zeros(count, bool)  # No reading since its supply last changed.
        self._sum, self._weight = np.zeros(count, np.complex128), np.zeros(count)
        self._told = np.stack((grid.nominal_kva, grid.nominal_kva))
        self._cautious = np.where(grid.nominal_kva.real > 0, grid.nominal_kva, 0)
        self._least = np.full(count, -np.inf + 0j)  # Where the estimator doubts a lower value.
        self._stands_for = _sole_occupants(grid)
        self._supplies = {
            f"source:{source.id}": source.id
            for source in grid.network.sources
            if source.kind == "grid"
        }
        self._available: dict[str, bool] = {}
        self._capacity: dict[str, CapacityMeasured] = {}
        uncertain = configured_ranges(grid, policy) is not None
        self._extremes = Extremes(grid, policy) if uncertain else None
        self._certain = self._was_in_doubt = self.has_news = False

    def seed(self, now: float, demand: LoadsEstimated) -> None:
        """Starts from the last run's estimates, which are all that is known of a dead load."""
        for element, (p_kw, q_kvar, mean_kw, mean_kvar) in demand.changes.items():
            if (d := self._grid.demand_of.get(element)) is not None:
                self._last[d], self._read_at[d] = complex(p_kw, q_kvar), now
                self._sum[d], self._weight[d] = complex(mean_kw, mean_kvar), 1.0
                self._disturbed[d] = self.has_news = True

    def take(
        self, now: float, offset_s: float, element: str, reading: Measurement
    ) -> SupplyReported | CapacityMeasured | Dropped | None:
        """Takes in one measurement. Returns an event if the state machine must know at once."""
        last = self._heard.get(element)
        if ordering.place(last, reading, now, offset_s) == "older":
            return Dropped("out_of_order")
        self._heard[element] = heard = ordering.follow(last, reading, now, offset_s, None)
        at, meter, element = heard.happened_at, element, self._stands_for.get(element, element)
        v_pu = (1.0,) if reading.v_pu is None else by_phase(reading.v_pu)
        dead, is_demand = max(v_pu) < DEAD_BELOW_PU, element in self._grid.demand_of
        if (min(v_pu) < DEAD_BELOW_PU or reading.p_kw == 0) and self._seems_to_carry(element):
            self._contradicted_at = now
        self._estimating.take(now, at, meter, reading, is_demand)
        is_believed = is_demand and meter not in self._estimating.named
        if is_believed and not dead:
            self._take_power(at, element, reading)
        elif is_believed and reading.p_kw is not None:
            self._metered[self._grid.demand_of[element]] = True
        source = self._supplies.get(element)
        if source and reading.v_pu is not None and self._available.get(source) != (not dead):
            self._available[source] = not dead
            return SupplyReported(source, not dead)
        has_capacity = reading.soc is not None or reading.available_kw is not None
        if has_capacity and element.startswith("source:") and not source:
            is_stale = now - at >= self._policy.stale_after
            return self._take_capacity(element.removeprefix("source:"), reading, is_stale)
        return None

    def _take_capacity(
        self, source: str, reading: Measurement, is_stale: bool
    ) -> CapacityMeasured | None:
        told = self._capacity.get(source, CapacityMeasured(source, None, None))
        kw = told.available_kw if reading.available_kw is None else reading.available_kw
        soc = told.soc if reading.soc is None else reading.soc
        if is_stale:  # A stale reading may lower what is counted on, but never raise it.
            kw = kw if kw is None or told.available_kw is None else min(kw, told.available_kw)
            soc = soc if soc is None or told.soc is None else min(soc, told.soc)

        def moved(new: float | None, old: float | None, band: float) -> bool:
            return new is not None and (old is None or abs(new - old) > band)

        band_kw = _DEADBAND * abs(told.available_kw or 0)
        if moved(kw, told.available_kw, band_kw) or moved(soc, told.soc, _SOC_DEADBAND):
            self._capacity[source] = CapacityMeasured(source, kw, soc)
            return self._capacity[source]
        return None

    def heard_at(self, element: str) -> float:
        """Returns when the element's last reading was made, or minus infinity if none is known."""
        last = self._heard.get(element)
        return -math.inf if last is None else last.happened_at

    def forget_order(self) -> None:
        """Lets the next reading of each meter be taken, whatever its time stamp."""
        self._heard.clear()

    def forget_supply(self) -> None:
        """Forgets which grid sources have supply, so that each next reading gives an event."""
        self._available.clear()

    def _seems_to_carry(self, element: str) -> bool:
        k = self._grid.edge_of.get(element)
        return k is not None and k in self._tree.via[self._grid.ends[:, k]]

    def _take_power(self, at: float, element: str, reading: Measurement) -> None:
        """Takes in the power of a load or a generator that has a meter of its own."""
        d = self._grid.demand_of[element]
        if reading.p_kw is None:
            return
        nominal = self._nominal[d]
        kva = demand_kva(nominal, element, reading)
        if not (self._live[d] or (kva.real and at < self._dark_at[d])):
            return
        if kva.real == 0 and reading.v_pu is None and nominal.real > 0:
            if at - self._zero_since.setdefault(d, at) < _ZERO_TRUSTED_AFTER_S:
                return
        elif self._zero_since:
            self._zero_since.pop(d, None)
        if v_pu := usable_voltage_pu(reading):
            kva = self._places.rated.of(d, kva, v_pu)
        self._inbox[d] = (kva, at)
        self.has_news = True

    def estimate_due(self) -> float:
        """Returns when `estimate` is next needed, or infinity."""
        return self._estimating.due()

    def estimate(
        self, now: float, taps: Callable[[], tuple[Positions, list[bool]]]
    ) -> list[WireProblem]:
        """Does one slice of state estimation. Returns the meters newly named or cleared.

        `taps` gives the positions of the taps and capacitors, and whether each of them reports.
        """

        def snapshot() -> Snapshot | None:
            if len(barred_chords(self._grid, self._tree)):
                return None
            self._absorb(now)
            positions, reporting = taps()
            silent_taps = ~np.array(reporting[: len(positions.tap)], bool)
            expected = np.where(self._metered, self._last, self._grid.nominal_kva)
            return Snapshot(self._tree, positions, {}, expected, silent_taps, self._metered.copy())

        if (outcome := self._estimating.work(now, snapshot)) is None:
            return []
        self._absorb(now)
        # Behind a switch that may be open, a low reading need not mean light load or a bad meter.
        certain = self._certain and now > self._contradicted_at + self._policy.stale_after
        certain &= not outcome.estimate.lacks_phase
        named = set(self._estimating.named)
        problems = self._estimating.review(outcome) if certain else []
        for element in self._estimating.named.keys() - named:
            self._disown(element, outcome.estimate)
        self._take_estimate(outcome, certain and not self._estimating.has_suspect(outcome.estimate))
        unmetered = np.array(self._live, bool) & ~self._metered & (self._cautious.real > 0)
        in_doubt = outcome.estimate.contradicted or outcome.estimate.disputed.any()
        self._estimating.settle(now, not (unmetered.any() or in_doubt or self._estimating.named))
        return problems

    def _disown(self, element: str, estimate: Estimate) -> None:
        """Forgets what a meter that has just been named has made of the loads."""
        tainted = estimate.disputed & ~self._metered
        if (d := self._grid.demand_of.get(self._stands_for.get(element, element))) is not None:
            tainted[d], self._metered[d] = True, False
        self._last[tainted] = self._cautious[tainted]
        self._sum[tainted] = self._weight[tainted] = 0

    def _take_estimate(self, outcome: Outcome, may_fall: bool) -> None:
        """Takes in the loads that have a flow meter above them. The others may only rise."""
        estimate, nominal = outcome.estimate, self._grid.nominal_kva
        kva, covered = estimate.kva, estimate.meter_of >= 0
        loads = self._tree.live[self._grid.demand_node] & (nominal.real > 0)
        shared = loads & covered & ~self._metered
        trusted = shared & (may_fall | (kva.real > self._last.real))
        self._last[trusted] = kva[trusted]
        self._read_at[shared] = outcome.read_at[estimate.meter_of[shared]]
        self._disturbed[shared] = False
        least = np.where(covered | (kva.real > nominal.real), kva, nominal)
        raised = ~covered & ~self._metered & (kva.real > _RAISED_BY_VOLTAGE * nominal.real)
        self._least[loads] = np.where(estimate.disputed | raised, least, -np.inf)[loads]
        self.has_news = True

    def retrace(self, now: float, tree: Tree, certain: bool) -> None:
        """Takes in a change of topology, after counting the readings so far under the old one.

        `certain` is false while a switch that is taken to be closed may really be open.
        """
        is_same = np.array_equal(tree.via, self._tree.via)
        if not is_same or (certain and self._was_in_doubt):
            self._estimating.forget(now)
        # At start-up, switches are in doubt only until they report. Those readings are kept.
        self._was_in_doubt = not certain and (self._certain or self._was_in_doubt or not is_same)
        self._certain = certain
        if is_same:
            return
        self._absorb(now)
        moved = (tree.live != self._tree.live)[self._grid.demand_node]
        # A feeder's head may have read the change before the switch reported it.
        self._disturbed |= moved | ~self._metered
        back = moved & tree.live[self._grid.demand_node] & np.isfinite(self._read_at)
        self._read_at[back] += now - np.maximum(self._dark_at, self._read_at)[back]
        if self._policy.cold_load_factor > 1:
            self._cold_until[back] = now + self._policy.cold_load_time
        self._dark_at[moved] = now
        self._tree = tree
        self._live = tree.live[self._grid.demand_node].tolist()
        self._zero_since.clear()
        self.has_news |= bool(np.isfinite(self._read_at).any())

    def stale_at(self, now: float) -> float:
        """Returns when the next reading goes stale, or infinity if none will."""
        ends = self._read_at + self._policy.stale_after
        return float(ends.min(where=ends > now, initial=math.inf))

    def stale_count(self, now: float) -> int:
        return int(self.stale(now).sum())

    def flush(self, now: float) -> LoadsEstimated | None:
        """Returns the estimates that have risen at all, or fallen by more than the deadband."""
        self._absorb(now)
        self.has_news = False
        average = self._average()
        new = np.stack((self._present(now, average), average))
        rise, band = new - self._told, _DEADBAND * abs(self._told) + 1e-9
        changed = (abs(rise) > band).any(axis=0) | (rise[0].real > 1e-9) | (rise[0].imag > 1e-9)
        if not changed.any():
            return None
        self._told[:, changed] = new[:, changed]
        rows = np.ascontiguousarray(new[:, changed].T).view(np.float64).round(4).tolist()
        names = (self._grid.demand_names[d] for d in changed.nonzero()[0].tolist())
        return LoadsEstimated(dict(zip(names, map(tuple, rows), strict=True)))

    def extremes(self, now: float) -> ExtremesMeasured | None:
        """Returns the recent extremes that have changed, as of the last `flush`."""
        if self._extremes is None:
            return None
        fresh = self._metered & self.fresh(now)
        live = self._tree.live[self._grid.demand_node]
        return self._extremes.update(now, self._told[0], fresh, live)

    def _absorb(self, now: float) -> None:
        """Brings the averages up to now, and then takes in the new readings.

        A reading is weighted by how long it stood while its load had supply.
        """
        since, tau = max(self._summed_at, now - self._policy.stale_after), self._policy.average_time
        counting = self._tree.live[self._grid.demand_node] & ~self._disturbed
        counting &= self._read_at + self._policy.stale_after > since
        counting &= self._read_at > self._cold_until  # Cold load stays out of the average.
        kept = np.where(counting, math.exp((since - now) / tau), 1.0)
        self._sum = self._sum * kept + self._last * (1 - kept) * tau
        self._weight = self._weight * kept + (1 - kept) * tau
        self._summed_at = now
        if self._inbox:
            at = list(self._inbox)
            self._last[at], self._read_at[at] = zip(*self._inbox.values(), strict=True)
            self._metered[at], self._disturbed[at] = True, False
            self._inbox.clear()

    def _average(self) -> Complexes:
        known = self._weight > 0
        return np.where(known, self._sum / np.where(known, self._weight, 1), self._last)

    def fresh(self, now: float) -> Mask:
        """Returns which demands have a reading, or a share of one, that is not stale."""
        return np.asarray(np.isfinite(self._read_at) & ~self.stale(now))

    def stale(self, now: float) -> Mask:
        """Returns which readings are stale. A reading does not age while its load is dead."""
        until = np.where(self._tree.live[self._grid.demand_node], now, self._dark_at)
        old = self._read_at + self._policy.stale_after <= until
        return np.asarray(old & np.isfinite(self._read_at))

    def _present(self, now: float, average: Complexes) -> Complexes:
        """Returns the estimates to plan with, which are the cautious ones where there is doubt."""
        kva = np.where(self._disturbed & (average.real > self._last.real), average, self._last)
        kva = np.where(self._least.real > kva.real, self._least, kva)
        return np.where(self.stale(now) & (self._cautious.real > kva.real), self._cautious, kva)
