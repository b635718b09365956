"""Finds the meters that the others contradict.

Each explanation of a misfit is a direction of the least-squares vector. Its evidence is the fall in
the sum of squares when that direction is loosened: the square of a normalised residual. There are
two kinds. A meter may have a wrong gain, such as -1 or 10. Or a demand may really be far from its
expected value. The best explanation is adopted, and then the rest are weighed again.

A meter is named only if its gain explains the readings clearly better than any real demand does.
So the file alone never makes a meter wrong for showing an overload.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from gridmend.network.jit import Floats, Indices, Mask
from gridmend.network.model import Grid
from gridmend.network.topology import Tree
from gridmend.network.units import BASE_KVA
from gridmend.powerflow.estimation.least_squares import Fit
from gridmend.powerflow.estimation.prior import Prior
from gridmend.powerflow.estimation.readings import (
    ACTIVE,
    CURRENT,
    REACTIVE,
    VOLTAGE,
    Contradiction,
    Quantity,
    Readings,
    totals_below,
)
from gridmend.powerflow.estimation.steps import Steps

_SIGNIFICANT = 25.0  # Five standard deviations.
_CLEARLY_BETTER = 12.0  # Than any real demand.
_BETTER = 6.0  # Than the gain of another meter.
_NOT_REFUTED = -4.0
_USUAL_GAINS = {"voltage": (0.75, 1.15)}
_USUAL_FLOW_GAINS = 0.75, 1.4
_ODD_GAIN = 6.0  # No load is likely to be this many times its value in the file,
_ODD_GROUP = 5  # nor this many loads together to be so far below their neighbours.
_METERED_SPREAD = 0.6  # Of a demand whose meter is wrong, as a fraction of its value in the file.
_LEAST_TRUE = 0.01  # Of a reading. The sign of a smaller true value is lost in the noise.
_USUAL_LOG_RATIO = 0.3
_LOOSE = 1e3
_MOST_FINDINGS = 20
_METERS_A_STEP = 25


class Findings(NamedTuple):
    """The meters that were found wrong. `left_out` has these, and any that merely did not fit."""

    contradicted: dict[int, Contradiction]
    left_out: set[int]
    loosened: set[int]  # The demands whose own meters are left out.


class _Gain(NamedTuple):
    """The explanation that some of a meter's readings have a common wrong factor."""

    meter: int
    quantity: Quantity
    phase: int | None
    columns: Indices
    entries: Floats


class Explanations:
    """The explanations of one set of readings. The gains come first, and then the unknowns."""

    def __init__(
        self, grid: Grid, tree: Tree, readings: Readings, prior: Prior, errors: Floats
    ) -> None:
        self._readings, self._prior, self._errors = readings, prior, errors
        self._grid, self._tree = grid, tree
        self._nominal_kva, self._first_row = grid.nominal_kva, len(prior.lowest)
        self._size = self._first_row + len(errors)
        self._keys: list[tuple[int, Quantity, int | None]] = []
        self.findings = Findings({}, set(), set())

    def prepare(self) -> Steps[None]:
        """Lists the gains: those of rows, and then one for each meter of a demand."""
        readings, rows = self._readings, self._readings.rows
        gains: list[_Gain] = []
        meters, starts = np.unique(rows["meter"], return_index=True)
        ends = [*starts[1:].tolist(), len(rows)]
        for count, (meter, start, end) in enumerate(zip(meters, starts, ends, strict=False), 1):
            gains += self._row_gains(int(meter), start, end)
            if count % _METERS_A_STEP == 0:
                yield
        self._keys = [gain[:3] for gain in gains]
        read = ((readings.meter_of >= 0) & (abs(self._nominal_kva.real) > 0)).nonzero()[0]
        read = read[readings.read_kva[read].real != 0]
        meters, place = np.unique(readings.meter_of[read], return_inverse=True)
        self._keys += [(meter, "power", None) for meter in meters.tolist()]
        # A demand's direction is its value in the file, and `_read` is its reading in that unit.
        usual_kw, self._count = self._nominal_kva.real[read], len(gains)
        self._read = np.bincount(place, readings.read_kva.real[read]) / np.bincount(place, usual_kw)
        self._is_load = np.bincount(place, usual_kw) > 0
        reversed_kvar = readings.read_kva.imag * self._nominal_kva.imag < 0
        self._kvar_reversed = np.bincount(place, (reversed_kvar & readings.has_kvar)[read]) > 0
        index = np.repeat(np.arange(len(gains)), [len(gain.columns) for gain in gains])
        entries = [*(gain.entries for gain in gains), usual_kw / self._prior.size_kva.real[read]]
        columns = np.concatenate([*(gain.columns for gain in gains), read])
        places = np.concatenate((index, place + len(gains))), columns
        self._gains = csr_array((np.concatenate(entries), places), (len(self._keys), self._size))
        self._meter = np.array([key[0] for key in self._keys], np.int64)
        self._is_voltage = np.array([key[1] == "voltage" for key in self._keys], bool)
        self._weight = np.zeros(len(self._keys) + self._first_row)
        yield
        self._strangeness = self._compare_with_file(meters[self._is_load])

    def _compare_with_file(self, load_meters: Indices) -> Floats:
        """Returns how strange each gain's meter looks, by its power over the file's value.

        Where two meters clash, that tells which of them is the likelier to be wrong.
        """
        grid, rows, kw = self._grid, self._readings.rows, self._nominal_kva.real
        active = rows[rows["quantity"] == ACTIVE]
        meters, first, place = np.unique(active["meter"], return_index=True, return_inverse=True)
        net_kw, gross_kw = totals_below(grid, self._tree, rows, np.c_[kw, abs(kw)]).T
        node, read_kw = active["node"][first], np.bincount(place, active["value"]) * BASE_KVA
        loaded = net_kw[node] > gross_kw[node] / 2
        ratios = np.append(read_kw[loaded] / net_kw[node][loaded], self._read[self._is_load])
        logs, strangeness = np.log(ratios.clip(1e-6)), np.zeros(len(self._readings.names))
        distance = (logs - np.median(np.append(logs, 0))) / _USUAL_LOG_RATIO
        strangeness[np.append(meters[loaded], load_meters)] = distance**2
        return np.asarray(strangeness.clip(0, _CLEARLY_BETTER)[self._meter] * ~self._is_voltage)

    def _row_gains(self, meter: int, start: int, end: int) -> Iterator[_Gain]:
        rows, columns = self._readings.rows[start:end], self._first_row + np.arange(start, end)
        quantity, slot = rows["quantity"], rows["slot"]
        entries, is_voltage = rows["value"] / self._errors[start:end], quantity == VOLTAGE
        flow: Quantity = "current" if (quantity[~is_voltage] == CURRENT).all() else "power"
        groups: list[tuple[Quantity, Mask]] = [("voltage", is_voltage), (flow, ~is_voltage)]
        for name, chosen in (*groups, ("reactive power", quantity == REACTIVE)):
            if entries[chosen].any():
                yield _Gain(meter, name, None, columns[chosen], entries[chosen])
        for name, chosen in groups:
            if len(slots := set(slot[chosen].tolist()) - {-1}) > 1:
                for each in sorted(slots):
                    own = chosen & (slot == each)
                    yield _Gain(meter, name, each + 1, columns[own], entries[own])

    def weigh(self, basis: Floats, sign: int = 1) -> None:
        """Counts how much of each explanation these rows of the basis can see."""
        count = len(self._keys)
        self._weight[:count] += sign * np.square(self._gains @ basis.T).sum(axis=1)
        self._weight[count:] += sign * np.square(basis[:, : self._first_row]).sum(axis=0)

    def adopt_best(
        self, fit: Fit, solution: Floats, earlier: Mapping[int, Contradiction]
    ) -> Steps[None]:
        """Loosens the fit until nothing significant is left unexplained.

        A meter in `earlier` stays contradicted until its gain is nearer to 1 than to what it was.
        """
        open_gains = np.ones(len(self._keys), bool)
        before = np.full(len(self._keys), np.nan)
        for index in np.isin(self._meter, list(earlier)).nonzero()[0].tolist():
            meter, quantity, phase = self._keys[index]
            if earlier[meter] == Contradiction(quantity, earlier[meter].gain, phase):
                before[index] = earlier[meter].gain
        for _ in range(_MOST_FINDINGS + len(earlier)):
            misfit, _ = yield from fit.solve(solution)
            evidence, gain, real = self._evidence(misfit)
            evidence[~open_gains] = -np.inf
            at, is_named = self._choose(evidence, gain, real, before)
            if at is not None:
                meter, quantity, phase = self._keys[at]
                if is_named:
                    self.findings.contradicted[meter] = Contradiction(
                        quantity, float(gain[at]), phase
                    )
                # A voltage that merely does not fit casts no doubt on the meter's other readings.
                only_voltage = quantity == "voltage" and not is_named
                open_gains &= (self._meter != meter) | (only_voltage & ~self._is_voltage)
                yield from self._leave_out(fit, meter, only_voltage)
            elif real.max(initial=0) > _SIGNIFICANT:
                # If the readings cannot tell which load it is, the whole group takes the change.
                real[2 * len(self._nominal_kva) :] *= 1 + _BETTER / real.max()
                yield from self._loosen(fit, int(real.argmax()), _LOOSE)
            else:
                return
            yield

    def _evidence(self, misfit: Floats) -> tuple[Floats, Floats, Floats]:
        """Returns the evidence and the likeliest value of each gain, and the others' evidence."""
        count, rows = len(self._keys), slice(self._count)
        pull, weight = self._gains @ misfit, self._weight[:count].clip(1e-12)
        evidence, true = pull**2 / weight, 1 - pull / weight
        # For a demand's meter, the file also says what the true value is likely to be.
        pull, weight, shift = pull[self._count :], weight[self._count :], 1 - self._read
        rest = (pull - weight * shift) / (weight + _METERED_SPREAD**-2)
        of_demands = (2 * pull - weight * shift) * shift + rest * (pull - weight * shift)
        gains = 1 / np.where(abs(true[rows]) < _LEAST_TRUE, _LEAST_TRUE, true[rows])
        gain = np.concatenate((gains, self._read / (1 + rest).clip(0.01)))

        pull, weight = misfit[: self._first_row], self._weight[count:].clip(1e-9)
        amount = np.maximum(pull / weight, self._prior.lowest)
        real = (2 * pull - weight * amount) * amount
        metered = (self._readings.meter_of >= 0).nonzero()[0]
        real[metered] = 0  # Its reactive power stays open, to stand for a capacitor near it.
        return np.concatenate((evidence[rows], of_demands)), gain, real

    def _choose(
        self, evidence: Floats, gain: Floats, real: Floats, before: Floats
    ) -> tuple[int | None, bool]:
        """Returns the gain to adopt, if any, and whether its meter is to be named."""
        if not len(evidence):
            return None, False
        score = evidence + self._strangeness * (evidence > _SIGNIFICANT)
        best, best_real = int(score.argmax()), real.max(initial=0)
        close = score > score[best] - _BETTER
        is_quiet = max(evidence[best], best_real) < _SIGNIFICANT
        with np.errstate(invalid="ignore", divide="ignore"):
            persists = (gain < 0) | (abs(np.log(gain / before)) < abs(np.log(gain)))
        persists &= ~np.isnan(before) & (evidence > -np.inf)
        odd = self._odd(evidence, score, gain, real)
        odd &= is_quiet | (close & (evidence + _BETTER > best_real))
        for chosen in persists, odd:
            if chosen.any():
                return int(np.where(chosen, evidence, -np.inf).argmax()), True
        if evidence[best] < _SIGNIFICANT:
            return None, False

        lead = evidence[best] - best_real
        low, high = _USUAL_GAINS.get(self._keys[best][1], _USUAL_FLOW_GAINS)
        is_clear = lead > _CLEARLY_BETTER and (self._meter[close] == self._meter[best]).all()
        if is_clear and not low < gain[best] < high:
            return best, True
        if self._is_voltage[best]:
            return best if lead > -_CLEARLY_BETTER else None, False
        # In doubt, the meter to do without is one that would make the loads too light.
        lowest = int(np.where(close & ~self._is_voltage, gain, np.inf).argmin())
        return lowest if lead > (0 if gain[lowest] < 1 else _CLEARLY_BETTER) else None, False

    def _odd(self, evidence: Floats, score: Floats, gain: Floats, real: Floats) -> Mask:
        """Marks the gains that need little evidence, because the reading is so hard to believe."""
        odd, prior, rows = np.zeros(len(gain), bool), self._prior, self._readings.rows
        extreme = (gain > _ODD_GAIN) | ((gain > 0) & (gain < 1 / _ODD_GAIN))
        for at in (extreme & (evidence > _BETTER))[: self._count].nonzero()[0].tolist():
            meter, quantity, phase = self._keys[at]
            if phase is None and quantity in ("power", "current"):
                node = rows["node"][rows["meter"] == meter][-1]
                lead = evidence[at] - real.max(where=prior.section_of_unknown == node, initial=0)
                if gain[at] > 1:
                    others = score.max(where=self._meter != meter, initial=_SIGNIFICANT)
                    odd[at] = lead > 1 and score[at] > others
                else:
                    odd[at] = lead > _NOT_REFUTED and (prior.section == node).sum() >= _ODD_GROUP
        evidence = evidence[self._count :]
        too_high = (self._read > _ODD_GAIN) & (evidence > 1)
        # A customer who exports power still draws reactive power.
        backwards = (self._read < 0) & self._kvar_reversed & (evidence > _NOT_REFUTED)
        odd[self._count :] = self._is_load & (too_high | backwards)
        return odd

    def _leave_out(self, fit: Fit, meter: int, only_voltage: bool) -> Steps[None]:
        readings, prior = self._readings, self._prior
        own = readings.rows["meter"] == meter
        if only_voltage:
            own &= readings.rows["quantity"] == VOLTAGE
        for row in own.nonzero()[0].tolist():
            yield from self._loosen(fit, self._first_row + row, _LOOSE**2)
        if only_voltage:
            return
        self.findings.left_out.add(meter)
        usual, count = prior.unknowns(self._nominal_kva), len(prior.mean_kva)
        for d in (readings.meter_of == meter).nonzero()[0].tolist():
            self.findings.loosened.add(d)
            spread_kva = _METERED_SPREAD * max(abs(self._nominal_kva[d]), 1e-3)
            sizes = spread_kva / abs(prior.size_kva[d]), spread_kva / prior.kvar[d] / 3
            for column, size in zip((d, count + d), sizes, strict=True):
                yield from self._loosen(fit, column, size, usual[column] / size)

    def _loosen(self, fit: Fit, column: int, size: float, mean: float = 0.0) -> Steps[None]:
        direction = np.zeros(self._size)
        direction[column] = size
        lost = yield from fit.loosen(direction, mean)
        self.weigh(lost[None], -1)
