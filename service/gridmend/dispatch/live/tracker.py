"""Adjusts set-points to the measured load between slow solves.

Each island has one quadratic program, which OSQP solves again from its last solution.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import osqp

from gridmend.dispatch.live.answer import HEADROOM, Dispatch, Weights
from gridmend.dispatch.live.island import LiveIsland, Reading, checked, live_islands, pool_of
from gridmend.dispatch.live.program import Program, headrooms
from gridmend.dispatch.live.sensitivity import linearise
from gridmend.dispatch.opf.costs import DispatchError
from gridmend.network.jit import Complexes, Floats
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend.network.units import BASE_KVA
from gridmend_contracts import Source

_SETTINGS = {"verbose": False, "eps_abs": 1e-5, "eps_rel": 1e-5, "max_iter": 20_000}
_ROUNDS = 6
# A penalty on moving, which holds set-points still if little is gained. It also speeds up OSQP.
_DAMPING = 0.02
# A step is done when the program and the AC power flow agree on the reference's output to this
# share of the island's firm power.
_AGREED = 5e-5


class Tracker:
    """Keeps islands at the compromise of one slow solve while their load changes.

    A tracker is valid only for the topology that it was built on. It holds solver objects, so it
    cannot be sent to another process.
    """

    def __init__(
        self,
        grid: Grid,
        situation: Situation,
        sources: Iterable[Source],
        target: Dispatch,
        headroom: float = HEADROOM,
    ) -> None:
        self._unit_weights, self._layout = target.unit_weights, _layout(grid, situation)
        self._islands = [
            _IslandTracker(grid, situation, island, target, headroom)
            for island in live_islands(grid, situation, sources, target.unit_weights)
        ]

    def step(self, grid: Grid, situation: Situation, elapsed_s: float) -> Dispatch:
        """Returns the next set-points. Every failure is raised as a `DispatchError`.

        `grid.pool` has the present firm power and the set-points in force. Ramps count from those
        set-points. They count from the outputs under droop sharing instead if the set-points are
        all zero, or if the load has moved faster than the ramps. A ramp rate is exceeded if a limit
        could not otherwise be kept.
        """
        if _layout(grid, situation) != self._layout:
            raise DispatchError(
                "the topology or the set of sources has changed since the slow solve"
            )
        found, outran = [], []
        for each in self._islands:
            try:
                reading, kept = each.step(grid, situation, max(elapsed_s, 0.0))
            except DispatchError as error:
                raise DispatchError(f"island of {each.island.reference}: {error}") from None
            found.append((each.island, reading))
            outran += [] if kept else [each.island.reference]
        return replace(
            checked(grid, situation, found, self._unit_weights), outran_ramps=tuple(outran)
        )


def _layout(grid: Grid, situation: Situation) -> tuple[bytes, bytes]:
    """Returns a key that changes when a switch moves, or a source starts or stops sharing load."""
    pool = pool_of(grid)
    return situation.closed.tobytes(), ((pool.firm_pu > 0) & (pool.droop_pu > 0)).tobytes()


class _IslandTracker:
    """The tracker of one island, with its linearised program and its OSQP solver."""

    def __init__(
        self,
        grid: Grid,
        situation: Situation,
        island: LiveIsland,
        target: Dispatch,
        headroom: float,
    ) -> None:
        self.island, self._headroom = island, headroom
        self._unit_weights: Weights = target.unit_weights[island.reference]
        ramps = [source.ramp_kw_per_min or np.inf for source in island.sources]
        self._ramp_pu_per_s = np.array(ramps) / 60 / BASE_KVA
        self._set_up(grid, situation, island.read(grid, situation, target.set_pu[island.members]))

    def step(self, grid: Grid, situation: Situation, elapsed_s: float) -> tuple[Reading, bool]:
        """Returns the power flow at the new outputs, and whether they keep to the ramp rates."""
        pool, island = pool_of(grid), self.island
        in_force = pool.set_pu[island.members]
        now = island.shared(grid, situation, in_force, pool.droop_pu[island.members])
        first = in_force if in_force.any() else now.output
        reach = self._ramp_pu_per_s * max(elapsed_s, 1e-3)
        given = now.output.real
        beyond = abs(given - given.clip(0, pool.firm_pu[island.members])).sum()
        # Giving no answer would leave a limit broken. So if the ramps admit no solution, they are
        # first widened and then dropped.
        reaches = (first.real, reach), (given, reach + beyond), (given, np.inf)
        windows = [np.array([p - most, p + most]).clip(0) for p, most in reaches]
        for turn in range(_ROUNDS):
            try:
                output, window = self._solve(grid, now, windows)
            except DispatchError:
                if turn:
                    raise
                self._set_up(grid, situation, now)  # The old linearisation may be the cause.
                continue
            now = island.read(grid, situation, output)
            if now.excess.max() > 0:
                self._set_up(grid, situation, now)
            elif abs(now.output[0] - output[0]) < _AGREED * self._program.model.size_pu:
                return now, window == 0
        if now.excess.max() > 0:
            raise DispatchError(f"it cannot be brought within {island.limits[now.excess.argmax()]}")
        return now, window == 0

    def _set_up(self, grid: Grid, situation: Situation, at: Reading) -> None:
        """Linearises the island at this operating point, and builds a new solver."""
        pool, model = pool_of(grid), linearise(grid, situation, self.island, at)
        self._program = program = Program(self.island, pool, model, self._unit_weights, _DAMPING)
        q, lower, upper = program.vectors(pool, at, self._headroom)
        self._solver = osqp.OSQP()
        self._solver.setup(program.hessian, q, program.rows, lower, upper, **_SETTINGS)

    def _solve(self, grid: Grid, now: Reading, windows: list[Floats]) -> tuple[Complexes, int]:
        """Returns the best outputs in the first ramp window that has any, and its index."""
        program = self._program
        for at, window in enumerate(windows):
            for headroom in headrooms(self._headroom):
                q, lower, upper = program.vectors(pool_of(grid), now, headroom, window)
                self._solver.update(q=q, l=lower, u=upper)
                result = self._solver.solve(raise_error=False)
                if result.info.status.startswith("solved"):
                    return program.output(result.x, lower, upper), at
        raise DispatchError(program.conflict(lower, upper))
