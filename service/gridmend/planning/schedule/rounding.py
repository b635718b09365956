"""Solves the energy problem with HiGHS: a dive for a first solution, and then local improvement.

Branch and bound on a whole week takes minutes to find a good solution. The dive takes a fixed
number of warm LP solves, and each step of improvement is a MILP of a fixed size.
"""

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import highspy
import numpy as np

from gridmend.network.jit import Floats, Indices, Mask
from gridmend.planning.problem import Limit
from gridmend.planning.schedule.program import Matrices

_WHOLE = 1e-6
_DIVE_STEPS = 24
_FREE_BINARIES = 160  # In one step of improvement.
_WINDOW_COLUMNS, _WINDOW_PERIODS = 2500, 24  # A window has at least so many of each.
_LEANING = 0.01  # Among loads of about equal worth, rounding prefers those that the LP does.
_SWAPS = 3
_NODES = 200
_LOADS = 2  # The rank of the loads' binaries.


def load(model: Matrices, whole: bool = False) -> highspy.Highs:
    """Passes a program to HiGHS, as an LP unless `whole` is set."""
    highs, lp = highspy.Highs(), highspy.HighsLp()
    highs.setOptionValue("output_flag", False)
    lp.num_row_, lp.num_col_ = model.matrix.shape
    lp.col_lower_, lp.col_upper_, lp.col_cost_ = model.low, model.high, model.gain
    lp.row_lower_, lp.row_upper_ = model.least, model.most
    lp.sense_ = highspy.ObjSense.kMaximize
    lp.a_matrix_.start_, lp.a_matrix_.index_ = model.matrix.indptr, model.matrix.indices
    lp.a_matrix_.value_ = model.matrix.data
    if whole:
        lp.integrality_ = [highspy.HighsVarType(int(rank >= 0)) for rank in model.rank]
    highs.passModel(lp)
    return highs


def upper_bound(model: Matrices, limit: Limit) -> float:
    """Returns a value that no solution exceeds: the LP's, or the MILP's bound if that is small."""
    whole = 0 < (model.rank >= 0).sum() <= 2 * _FREE_BINARIES
    relaxed = Relaxation(model)
    bound = relaxed.solve()
    if whole and not limit.is_past():
        highs = _branch(model, limit, abs(bound) * 1e-4)
        if _solution(highs) is not None:  # Otherwise it has not got far enough to have a bound.
            bound = min(bound, highs.getInfo().mip_dual_bound)
    return bound if math.isfinite(bound) else float(model.gain.clip(0) @ (model.rank >= 0))


class Relaxation:
    """The LP of a program, in which binaries are fixed a few at a time."""

    def __init__(self, model: Matrices) -> None:
        self.model, self._highs = model, load(model)
        self.x = np.zeros(len(model.gain))

    def solve(self) -> float:
        """Updates `x` and returns its value, or minus infinity if there is no solution."""
        self._highs.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return -math.inf
        self.x = np.array(self._highs.getSolution().col_value)
        return float(self.model.gain @ self.x)

    def fix(self, columns: Indices, values: Floats | Mask) -> None:
        fixed = np.clip(values * 1.0, self.model.low[columns], self.model.high[columns])
        self._highs.changeColsBounds(len(columns), columns, fixed, fixed)

    def free(self, columns: Indices) -> None:
        low, high = self.model.low[columns], self.model.high[columns]
        self._highs.changeColsBounds(len(columns), columns, low, high)

    def best_of(self, columns: Indices, options: list[Mask], enough: float) -> float:
        """Fixes the columns to the best option, or to the first that is worth `enough`."""
        best, chosen, tried = -math.inf, options[0], set()
        for option in options:
            if option.tobytes() not in tried and best < enough:
                tried.add(option.tobytes())
                self.fix(columns, last := option)
                if (value := self.solve()) > best:
                    best, chosen = value, option
        if chosen is not last and best > -math.inf:
            self.fix(columns, chosen)
            self.solve()
        return best


class Shape(NamedTuple):
    """What the dive knows about each binary column."""

    series: Indices  # The number of its unit, or a negative number for its block.
    supply: Indices  # For a load: a label for its period and island.
    kw: Floats


def dive(lp: Relaxation, shape: Shape, slack: float, limit: Limit) -> Floats | None:
    """Rounds the solved LP to whole numbers, a window of periods at a time.

    Beyond a window and its look-ahead, the LP's solution stays as it is. So each window is a small
    LP, which must leave the energy that later periods count on. Returns None at a dead end.
    """
    model, x, windows = lp.model, lp.x.copy(), _windows(lp.model)
    if len(windows) == 1:
        return _dive(lp, shape, windows[0].stop, slack, limit)
    for left, window in zip(range(len(windows), 0, -1), windows, strict=True):
        for ahead in (len(window) // 2, len(x)):
            kept = model.during(window.start, window.stop + ahead)
            own = Shape(shape.series[kept], shape.supply[kept], shape.kw[kept])
            part, share = Relaxation(model.part(x, kept)), limit.part(1 / left)
            if (found := _dive(part, own, window.stop, slack / len(windows), share)) is not None:
                x[kept] = found
                break
        else:
            return None
    return x


def _windows(model: Matrices) -> list[range]:
    """Splits the periods into about equal runs, each with a bounded number of columns."""
    periods = int(model.period[model.rank >= 0].max(initial=0)) + 1
    count = max(min(len(model.gain) // _WINDOW_COLUMNS, periods // _WINDOW_PERIODS), 1)
    edges = np.linspace(0, periods, count + 1).astype(np.int64).tolist()
    return [*map(range, edges, edges[1:])]


def _dive(lp: Relaxation, shape: Shape, end: int, slack: float, limit: Limit) -> Floats | None:
    """Rounds the periods before `end` in order of time: first blocks and sources, then loads.

    The LP is solved again after each step, so energy that rounding frees is used in later periods.
    A rounding that loses less than `slack` is taken at once.
    """
    value, stage = lp.solve(), np.where(lp.model.rank == 0, 1, lp.model.rank)
    for rank, share in ((1, 0.5), (_LOADS, 0.9), (_LOADS + 1, 1)):
        if len(pending := np.flatnonzero((stage == rank) & (lp.model.period < end))):
            value = _round(lp, shape, pending, value, slack, limit.part(share))
    return lp.x if value > -math.inf else None


def _round(
    lp: Relaxation, shape: Shape, pending: Indices, value: float, slack: float, limit: Limit
) -> float:
    """Fixes these columns to whole numbers, and returns the LP's new value."""
    model = lp.model
    span = math.ceil((np.ptp(model.period[pending]) + 1) / _DIVE_STEPS)
    # Once its time is up, it takes longer steps. If it had no time at all, it takes only two.
    stride = span * (_DIVE_STEPS // 2 if limit.is_past() else 4)
    while value > -math.inf:
        x, period = lp.x[pending], model.period[pending]
        split = (x > _WHOLE) & (x < 1 - _WHOLE)
        if not split.any():
            lp.fix(pending, x > 0.5)
            break
        hurried = limit.is_past()
        for width in dict.fromkeys((stride if hurried else span, span, 1)):
            now = period < period[split].min() + width
            options = _roundings(model, shape, pending[now], x[now])
            enough = value - slack * (30 if hurried else 1)
            if (found := lp.best_of(pending[now], options, enough)) > -math.inf:
                break
            lp.free(pending[now])
        else:  # Take one column at a time, with the rest of its period free.
            now = np.arange(len(x)) == (split & now).argmax()
            found = lp.best_of(pending[now], [x[now] > 0.5, x[now] <= 0.5], math.inf)
        value, pending = found, pending[~now]
    return value


def _roundings(model: Matrices, shape: Shape, columns: Indices, x: Floats) -> list[Mask]:
    """Returns the ways of rounding these columns to try, the likeliest to be best first."""
    down, up, series = x > 1 - _WHOLE, x > _WHOLE, shape.series[columns]
    if model.rank[columns[0]] >= _LOADS:
        filled, supply = down.copy(), shape.supply[columns]
        for label in np.unique(supply[up & ~down]).tolist():
            own = supply == label
            filled[own] = _filled(x[own], shape.kw[columns[own]], model.gain[columns[own]])
        return [filled, x > 0.5, down]
    carried = down.copy()  # Rounding that carries its error on to the next period.
    for label in np.unique(series[up & ~down]).tolist():
        own = series == label
        carried[own] = np.diff((x[own].cumsum() + 0.5) // 1, prepend=0) > 0
    blocks = series < 0
    return [np.where(blocks, up, carried), up, np.where(blocks, up, down), carried, down]


def _filled(x: Floats, kw: Floats, gain: Floats) -> Mask:
    """Rounds loads down, and then adds or swaps loads to use the power that this frees."""
    gain = gain * (1 + _LEANING * x)
    # The last entry is no load. Swapping it out adds a load.
    on, kw, gain = np.append(x > 1 - _WHOLE, True), np.append(kw, 0), np.append(gain, 0)
    room_kw = x @ kw[:-1] - kw[on].sum()
    for _ in range(_SWAPS):
        out, into = on.nonzero()[0][:, None], (~on).nonzero()[0]
        gained = np.where(kw[into] - kw[out] <= room_kw, gain[into] - gain[out], 0)
        if gained.max(initial=0) <= 0:
            break
        i, j = np.unravel_index(gained.argmax(), gained.shape)
        room_kw -= kw[into[j]] - kw[out[i, 0]]
        on[out[i, 0]], on[into[j]], on[-1] = False, True, True
    return on[:-1]


def improve(
    model: Matrices, x: Floats, relaxed: Floats, slack: float, limit: Limit
) -> tuple[Floats, bool]:
    """Improves a solution by freeing some binaries at a time, until it is within `slack` of the LP.

    Also returns whether it ended by itself, and not at the limit.
    """
    binary, best = model.rank >= 0, model.gain @ relaxed
    small = binary.sum() <= 2 * _FREE_BINARIES
    draw, work = np.random.default_rng(0), 0
    while True:
        before = model.gain @ x
        for kept in [np.arange(len(x))] if small else _neighbourhoods(model, x, relaxed, draw):
            if model.gain @ x >= best - slack:
                return x, True
            if limit.is_past() or (limit.max_work is not None and work >= limit.max_work):
                return x, False
            x, work = _best_within(model, x, kept, slack / 8, limit), work + 1
        if small or model.gain @ x < before + slack / 2:
            return x, not limit.is_past()


def _neighbourhoods(
    model: Matrices, x: Floats, relaxed: Floats, draw: np.random.Generator
) -> Iterator[Indices]:
    """Yields sets of columns to free, which cover each window once in each of three ways."""
    unfixed, count = (model.rank >= 0) & (model.low < model.high), model.period.max() + 1
    doubtful = (abs(x - relaxed) > _WHOLE) | (model.rank < _LOADS)
    for likely, order in (
        (unfixed & doubtful, np.arange(count)),
        (unfixed, draw.permutation(count)),
        (unfixed, np.arange(count)),
    ):
        for window in _windows(model):
            inside = model.during(window.start, window.stop)
            sizes = np.bincount(model.period[inside[likely[inside]]], minlength=count)[order]
            batches = max(round(sizes.sum() / _FREE_BINARIES), 1)
            batch = np.empty(count, np.int64)
            batch[order] = (sizes.cumsum() - sizes) * batches // max(sizes.sum(), 1)
            for number in range(batches):
                free = likely[inside] & (batch[model.period[inside]] == number)
                yield inside[free | (model.rank[inside] < 0)]


def _best_within(model: Matrices, x: Floats, kept: Indices, gap: float, limit: Limit) -> Floats:
    """Returns the best solution found that differs from `x` in the `kept` columns alone."""
    found = _solution(_branch(model.part(x, kept), limit, gap, x[kept]))
    if found is None or model.gain[kept] @ (found - x[kept]) <= 0:
        return x
    x = x.copy()
    x[kept] = found
    return x


def any_solution(model: Matrices, limit: Limit) -> Floats | None:
    """Returns a solution by branch and bound, for when the dive finds none."""
    return _solution(_branch(model, limit, 0.0))


def _solution(highs: highspy.Highs) -> Floats | None:
    found = highs.getInfo().primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    return np.array(highs.getSolution().col_value) if found else None


def _branch(
    model: Matrices, limit: Limit, gap: float, start: Floats | None = None
) -> highspy.Highs:
    highs = load(model, whole=True)
    options = {"mip_rel_gap": 0.0, "mip_abs_gap": gap, "mip_max_nodes": _NODES}
    # These cost more than they gain on small problems that start from a good solution.
    options |= {"mip_allow_restart": False, "mip_heuristic_run_feasibility_jump": False}
    options |= {"mip_pscost_minreliable": 0, "mip_detect_symmetry": False}
    if limit.max_work is None:
        options["time_limit"] = max(limit.deadline - time.perf_counter(), 1e-3)
    for name, value in options.items():
        highs.setOptionValue(name, value)
    if start is not None:
        solution = highspy.HighsSolution()
        solution.col_value = start
        highs.setSolution(solution)
    highs.run()
    return highs
