"""A mixed-integer linear program, built a block of rows at a time and maximised by HiGHS."""

import math
import time
from typing import Any, NamedTuple, TypeAlias

import highspy
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from gridmend.network.jit import Floats, Indices
from gridmend.planning.problem import Limit

Values: TypeAlias = NDArray[Any] | float


class Solution(NamedTuple):
    x: Floats | None  # The best point found.
    value: float
    bound: float  # Minus infinity if there is no point at all.
    finished: bool


class Program:
    def __init__(self) -> None:
        self._columns: list[Floats] = []  # Low, high, gain and whether it is whole.
        self._sides: list[Floats] = []
        self._entries: list[list[Floats]] = []
        self._width = self._height = 0

    def columns(
        self, count: int, low: Values, high: Values, gain: Values = 0.0, whole: bool = False
    ) -> Indices:
        self._columns.append(_table(count, low, high, gain, whole))
        self._width += count
        return np.arange(self._width - count, self._width)

    def rows(
        self, count: int, low: Values, high: Values, *terms: tuple[Values, Indices]
    ) -> Indices:
        """Each term gives every row one coefficient and one column."""
        self._sides.append(_table(count, low, high))
        self._height += count
        rows = np.arange(self._height - count, self._height)
        for values, columns in terms:
            self.add(rows, values, columns)
        return rows

    def add(self, rows: Indices, values: Values, columns: Indices) -> None:
        """The three are broadcast together."""
        self._entries.append([part.ravel() for part in np.broadcast_arrays(rows, values, columns)])

    def maximise(self, limit: Limit, gap: float = 1e-7) -> Solution:
        highs = highspy.Highs()
        options = {"output_flag": False, "threads": 1, "mip_rel_gap": 0.0, "mip_abs_gap": gap}
        options["time_limit"] = max(limit.deadline - time.perf_counter(), 1e-3)
        for name, value in options.items():
            highs.setOptionValue(name, value)
        model, has_integers = self._model()
        highs.passModel(model)
        highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(limit.stop()))
        highs.run()
        status, info = highs.getModelStatus(), highs.getInfo()
        if status == highspy.HighsModelStatus.kInfeasible:
            return Solution(None, -math.inf, -math.inf, True)
        if info.primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
            return Solution(None, -math.inf, math.inf, False)
        value, finished = info.objective_function_value, status == highspy.HighsModelStatus.kOptimal
        bound = info.mip_dual_bound if has_integers else value if finished else math.inf
        return Solution(np.array(highs.getSolution().col_value), value, bound, finished)

    def _model(self) -> tuple[object, bool]:
        rows, values, columns = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = csr_array((values, (rows, columns)), shape=(self._height, self._width))
        matrix.eliminate_zeros()
        model = highspy.HighsLp()
        model.num_col_, model.num_row_ = self._width, self._height
        model.col_lower_, model.col_upper_, model.col_cost_, whole = np.hstack(self._columns)
        model.row_lower_, model.row_upper_ = np.hstack(self._sides)
        model.integrality_ = [highspy.HighsVarType(int(flag)) for flag in whole]
        model.sense_ = highspy.ObjSense.kMaximize
        model.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
        model.a_matrix_.start_, model.a_matrix_.index_ = matrix.indptr, matrix.indices
        model.a_matrix_.value_ = matrix.data
        return model, bool(whole.any())


def _table(count: int, *rows: Values) -> Floats:
    return np.array([np.broadcast_to(row, count) for row in rows], np.float64)
