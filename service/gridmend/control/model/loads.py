"""What each load draws, and which loads are held to a limit."""

import numpy as np

from gridmend.control.model.ranges import LiveRanges, configured_ranges
from gridmend.control.policy import Policy
from gridmend.control.state import State
from gridmend.network.jit import Complexes
from gridmend.network.model import Grid
from gridmend.network.ranges import Ranges


class Loads:
    """Answers questions about loads from the present state. Arrays are over the grid's demands."""

    def __init__(self, grid: Grid, policy: Policy, state: State) -> None:
        self._grid, self._state = grid, state
        self._curtailable = [load.id for load in grid.network.loads if load.min_kw is not None]
        self._present_kva, self._average_kva = grid.nominal_kva.copy(), grid.nominal_kva.copy()
        configured = configured_ranges(grid, policy)
        self._ranges = None if configured is None else LiveRanges(grid, policy, configured)
        self._stale = {*state.loads.estimates, *state.loads.extremes}
        state.loads.watch(self._stale.add)

    @property
    def present_kva(self) -> Complexes:
        """The estimates that plans are made with."""
        self._refresh()
        return self._present_kva

    @property
    def average_kva(self) -> Complexes:
        self._refresh()
        return self._average_kva

    def ranges(self) -> Ranges | None:
        """Returns how far each demand may be from its estimate, or None if none has a range."""
        self._refresh()
        return self._ranges.ranges() if self._ranges else None

    def limits_kw(self) -> dict[str, float]:
        """Returns the limits that are in force, by load.

        A load that is out of touch is left out, because it may have dropped its limit.
        """
        reports = self._state.loads.current.items()
        return {load: r.p_kw for load, r in reports if r.p_kw is not None and self._is_heard(load)}

    def uncommandable(self) -> frozenset[str]:
        """Returns the loads that could be curtailed, but cannot be commanded now."""
        latches, reports = self._state.latches, self._state.loads.current
        return frozenset(
            load
            for load in self._curtailable
            if not self._is_heard(load)
            or f"load:{load}" in latches.barred
            or f"load:{load}" in latches.reasons
            or not (load in reports and reports[load].remote)
        )

    def without_limits(self, kva: Complexes) -> Complexes:
        """Returns the demands with each curtailed load raised to at least its nominal power.

        A curtailed load's meter does not show what the load would draw with no limit.
        """
        reports, earlier = self._state.loads.current.items(), self._state.taken_over.loads
        limited = [load for load, report in reports if report.p_kw is not None or load in earlier]
        if at := [self._grid.demand_of[f"load:{load}"] for load in limited]:
            kva, nominal = kva.copy(), self._grid.nominal_kva[at]
            kva[at] = np.where(nominal.real > kva[at].real, nominal, kva[at])
        return kva

    def _is_heard(self, load: str) -> bool:
        out_of_touch = self._state.out_of_touch
        return load not in out_of_touch.offline and f"load:{load}" not in out_of_touch.distrusted

    def _refresh(self) -> None:
        """Copies the entries that have changed in the state into the arrays."""
        if not self._stale:
            return
        estimates, extremes = self._state.loads.estimates, self._state.loads.extremes
        if names := [name for name in self._stale if name in estimates]:
            at = [self._grid.demand_of[name] for name in names]
            kva = np.array([estimates[name] for name in names], np.float64).view(np.complex128)
            self._present_kva[at], self._average_kva[at] = kva.T
        if self._ranges:
            self._ranges.take({name: extremes[name] for name in self._stale if name in extremes})
        self._stale.clear()
