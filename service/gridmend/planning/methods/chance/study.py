"""The stages of the method: relax, round, choose set-points, check in AC, and repair."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridmend.checks.checker import UnsafeError, Verdict, judge
from gridmend.network.curtailment import curtail
from gridmend.network.jit import Floats, Mask
from gridmend.network.model import Grid
from gridmend.network.ranges import ranges_of
from gridmend.network.situation import with_demands
from gridmend.network.units import BASE_KVA
from gridmend.planning import default
from gridmend.planning.methods.chance.clock import for_one_search, left_s
from gridmend.planning.methods.chance.programs import Aim, Relaxed, relax
from gridmend.planning.methods.chance.rounding import round_state
from gridmend.planning.methods.chance.steps import Ordered, order
from gridmend.planning.methods.chance.transport import build_transport
from gridmend.planning.methods.chance.trial import BeatenError, Settled, Test, passes_needed, settle
from gridmend.planning.problem import Limit, Problem
from gridmend.planning.zones import NoPlanError
from gridmend_contracts.plan import Rounding

WHOLE = 0.999  # A relaxed status of at least this counts as 1.
# Each is a share of the time that is left when its stage begins.
_SAMPLING_SHARE, _RELAXING_SHARE, _SEARCH_SHARE = 0.25, 0.4, 0.25
# The demands that the search is run for: 0 is the forecast, and 1 is the worst of the samples.
_STRESSES = (0.0, 0.15, 0.3, 0.45, 0.6, 0.8, 1.0)
# A search ends after this much work with no gain. That comes before its deadline, so results
# repeat.
_PATIENCE = 1e6
_CLOSE = 1e-4  # A candidate this near to the relaxation's score needs no further search.


class Candidate(NamedTuple):
    """A switching state and its set-points, which have passed the AC check."""

    settled: Settled
    end: Verdict  # The checker's verdict at the forecast demand, with the set-points in force.
    rounding: Rounding  # Where the state came from.
    ordered: Ordered | None

    @property
    def figures(self) -> tuple[float, float]:
        """The weighted load served, and the margin in kW."""
        return self.settled.dispatch.weighted_load, self.settled.dispatch.margin_kw


class Study:
    """Solves one problem for any number of aims, all on the same set of samples.

    With `states_only`, a state is checked in AC only at the forecast, and its steps are not
    ordered. The Pareto front needs no more than that.
    """

    def __init__(
        self, grid: Grid, problem: Problem, limit: Limit, states_only: bool = False
    ) -> None:
        self.grid, self.problem, self.options = grid, problem, problem.chance
        self._states_only = states_only
        ranges = problem.situation.ranges or ranges_of(grid)
        self.transport = build_transport(
            grid, problem.situation.nominal, ranges, problem, limit.part(_SAMPLING_SHARE)
        )
        passes = passes_needed(self.options) if self.transport.worst.samples else 0
        self.test = Test(ranges, 0 if states_only else passes, self.options.seed)
        self.most_load = Aim(
            1.0, self.options.least_margin_kw, np.zeros(len(grid.weighted_load), bool)
        )
        self.relaxed: Relaxed | None = None  # For the last aim.

    def served_kw(self, found: Candidate) -> Floats:
        """Returns the kW served at each node: its nominal load, less what is curtailed."""
        grid, loads, live = self.grid, self.transport.loads, found.end.tree.live
        share = loads.lost_share(found.settled.dispatch.load_kw, live)
        lost_kw = grid.nominal_kva[loads.demand].real.clip(0) * share
        return np.asarray(grid.load_kw * live - np.bincount(loads.node, lost_kw, len(live)))

    def ac_margin_kw(self, found: Candidate) -> float:
        """Returns the least spare rating of any branch, in the AC power flow at the forecast."""
        assert found.end.flow is not None
        rated = np.isfinite(rating_kw := self.transport.rating_kw)
        return float(((1 - found.end.flow.loading[rated]) * rating_kw[rated]).min())

    def keeping(self, first: Candidate, preference: float) -> Aim:
        """Returns an aim with this preference that keeps the loads of `first` connected.

        With the option `shed_for_margin`, those loads may be disconnected after all.
        """
        kept = first.end.tree.live & (self.grid.weighted_load > 0)
        kept &= not self.options.shed_for_margin
        return self.most_load._replace(preference=preference, kept=kept)

    def best(self, aim: Aim, limit: Limit, known: Iterable[Candidate] = ()) -> Candidate | None:
        """Returns the best candidate for the aim, or None if no state passes.

        The rounded relaxation is tried first, and then the states of `known`. If all of these fall
        short of the relaxation's score, the default search offers more.
        """
        self.relaxed = relaxed = relax(self.transport, aim, limit.part(_RELAXING_SHARE))
        found: list[Candidate] = []
        held: dict[bytes, bool] = {}

        def score(candidate: Candidate) -> float:
            return float(aim.score(self.transport, *candidate.figures))

        def rank(candidate: Candidate) -> tuple[float, ...]:
            changes = (candidate.end.closed != self.problem.situation.closed).sum()
            return candidate.settled.passed, round(score(candidate), 9), -changes

        def offer(closed: Mask, rounding: Rounding) -> bool:
            """Tries a state. Returns True if it passes, or scores below a state that passed.

            In either case, a more cautious state would be of no use.
            """
            if (key := closed.tobytes()) not in held:
                to_beat, held[key] = max(map(score, found), default=0.0) - 1e-9, True
                with contextlib.suppress(BeatenError):
                    candidate = self._complete(closed, aim, rounding, to_beat, limit)
                    found.extend([candidate] if candidate else [])
                    held[key] = candidate is not None
            return held[key]

        enough, hint, margin_kw = np.inf, self.problem.hint, aim.least_margin_kw
        if relaxed is not None:
            enough = aim.score(self.transport, relaxed.weighted_load, relaxed.margin_kw) - _CLOSE
            margin_kw = relaxed.margin_kw if aim.preference < 1 else margin_kw
            hint = round_state(self.transport, relaxed, self.options.threshold)
            if not offer(hint, "threshold"):
                offer(round_state(self.transport, relaxed, WHOLE), "down")
        for candidate in known:
            offer(candidate.end.closed, candidate.rounding)
        for curtailed in (True, False) if self.transport.loads.ids else (False,):
            if all(score(candidate) < enough for candidate in found):
                for closed in self._searched(hint, margin_kw, curtailed, limit):
                    if offer(closed, "search"):
                        break
        return max(found, key=rank, default=None)

    def _complete(
        self, closed: Mask, aim: Aim, rounding: Rounding, to_beat: float, limit: Limit
    ) -> Candidate | None:
        """Finds the set-points and steps for a state. Returns None if either cannot be found."""
        transport = self.transport
        if (settled := settle(transport, closed, aim, self.test, to_beat, limit)) is None:
            return None
        ordered = None
        if not self._states_only:
            ordered = order(transport, closed, settled.dispatch.load_kw, limit)
            if ordered is None or not self.problem.within_cap(ordered.steps):
                return None
        final = curtail(self.grid, transport.situation, settled.set_points_kw)
        return Candidate(settled, judge(self.grid, final, closed), rounding, ordered)

    def _searched(
        self, hint: Mask | None, margin_kw: float, curtailed: bool, limit: Limit
    ) -> Iterator[Mask]:
        """Yields the default search's states for demands that move towards the worst samples.

        Each rating is first lowered by `margin_kw`. With `curtailed`, each curtailable load is at
        its lowest power.
        """
        transport, loads = self.transport, self.transport.loads
        grid, kva = self._derated(margin_kw), transport.situation.demands(self.grid)
        worse = np.divide(
            transport.worst.demand_kw, kva.real, out=np.ones(len(kva)), where=kva.real != 0
        )
        least_kw = dict(zip(loads.ids, loads.least_kw.tolist(), strict=True)) if curtailed else {}
        for stress in _STRESSES if transport.worst.samples else _STRESSES[:1]:
            if not left_s(limit):
                return
            stressed = with_demands(grid, transport.situation, kva * (1 + stress * (worse - 1)))
            situation = curtail(grid, stressed, least_kw)
            problem, brief = for_one_search(self.problem, limit, _SEARCH_SHARE)
            problem = replace(problem, situation=situation, hint=hint)
            brief = replace(brief, patience=_PATIENCE)
            with contextlib.suppress(NoPlanError, UnsafeError):
                *_, plan = default.plans(grid, problem, brief)
                yield (hint := grid.end_of(plan))

    def _derated(self, margin_kw: float) -> Grid:
        """Returns the grid with every rating lowered by the margin."""
        if margin_kw <= 0:
            return self.grid
        left_pu = (self.transport.rating_kw - margin_kw).clip(1e-3) / BASE_KVA
        scale = self.grid.loading_max.clip(None, 1e9)
        return self.grid.with_ratings(np.minimum(self.grid.edges["s_max"], left_pu / scale))
