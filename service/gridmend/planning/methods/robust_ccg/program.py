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
    """The result of one solve by HiGHS."""

    x: Floats | None  # The best point found.
    value: float
    bound: float  # No point has a higher value. Minus infinity if the program is infeasible.
    finished: bool


class Program:
    """A MILP under construction. Columns are its variables, and rows are its constraints."""

    def __init__(self) -> None:
        self._columns: list[Floats] = []  # Bounds, objective coefficient, and integrality.
        self._sides: list[Floats] = []
        self._entries: list[list[Floats]] = []
        self._width = self._height = 0

    def columns(
        self, count: int, low: Values, high: Values, gain: Values = 0.0, whole: bool = False
    ) -> Indices:
        """Adds `count` variables, and returns their column numbers.

        `gain` is their coefficient in the objective, and `whole` makes them integers.
        """
        self._columns.append(_table(count, low, high, gain, whole))
        self._width += count
        return np.arange(self._width - count, self._width)

    def rows(
        self, count: int, low: Values, high: Values, *terms: tuple[Values, Indices]
    ) -> Indices:
        """Adds `count` constraints `low <= sum of terms <= high`, and returns their row numbers.

        A term is a pair of coefficients and columns, with one of each for every new row.
        """
        self._sides.append(_table(count, low, high))
        self._height += count
        rows = np.arange(self._height - count, self._height)
        for values, columns in terms:
            self.add(rows, values, columns)
        return rows

    def add(self, rows: Indices, values: Values, columns: Indices) -> None:
        """Adds coefficients to existing rows. The three arguments are broadcast together."""
        self._entries.append([part.ravel() for part in np.broadcast_arrays(rows, values, columns)])

    def maximise(self, limit: Limit, gap: float = 1e-7) -> Solution:
        """Solves the program to within the absolute `gap`, or until the limit ends the solve."""
        highs = highspy.Highs()
        # A process has one pool of HiGHS threads, and a solve that asks for another size fails.
        options = {"output_flag": False, "mip_rel_gap": 0.0, "mip_abs_gap": gap}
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
