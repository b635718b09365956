"""The entry point of `misocp` and `qc`.

The default search finds a first plan. The relaxation then gives a bound and a topology. That
topology is checked in AC, and the search repairs it if it fails.
"""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridmend.checks.checker import UnsafeError
from gridmend.network.model import Grid
from gridmend.planning import default
from gridmend.planning.best_plan import Checked, is_better
from gridmend.planning.methods.misocp_qc.programs import SLACK, Outcome, Relaxation
from gridmend.planning.methods.misocp_qc.reachable import ReachableNetwork, build_reachable_network
from gridmend.planning.objectives import cost, served_weighted_load
from gridmend.planning.plan_output import as_plan
from gridmend.planning.problem import Limit, Problem
from gridmend.planning.reconfigure import kept_nodes
from gridmend.planning.sequence import order_steps, target_for
from gridmend.planning.zones import NoPlanError, reduce
from gridmend_contracts import Plan
from gridmend_contracts.plan import Method, Relaxed, Topology

# The time for the first plan: at most this long, and at most this share of the budget.
_SEARCH_S, _SEARCH_SHARE = 1.0, 0.25
# The time kept back from the solver to check and repair its topology, limited in the same way.
_REPAIR_S, _REPAIR_SHARE = 1.0, 0.15
_LOAD_SHARE = 0.7  # The share of the solver's time for bounding load, if some is left dark.
_SOLVER_TOLERANCE = 1e-5


def plans(grid: Grid, problem: Problem, limit: Limit) -> Iterator[Plan]:
    """Yields the search's plans, and then the best plan and bound after each solve."""
    search_s = min(_SEARCH_S, _SEARCH_SHARE * problem.budget_s)
    brief = replace(limit, deadline=limit.deadline - problem.budget_s + search_s)
    for first, bound in default.grid_stage(grid, replace(problem, budget_s=search_s), brief):
        yield as_plan(grid, *first, bound, problem.objective)
    run = _Run(grid, problem, first, bound)
    if served_weighted_load(grid, first.end) < bound * (1 - 1e-12):
        run.most_load(limit.part(_LOAD_SHARE))
        yield run.plan()
    run.least_cost(limit)
    yield run.plan()


class _Run:
    """The best checked plan and the bounds so far, which each solve of the relaxation improves."""

    def __init__(self, grid: Grid, problem: Problem, first: Checked, load_bound: float) -> None:
        self.grid, self.problem, self.best = grid, problem, first
        self.zones = reduce(grid, problem.situation)
        self.load_bound, self.cost_bound = load_bound, 0.0
        # The relaxation holds taps fixed, and `misocp` opens every loop. Its optimum is no bound if
        # a real plan may move taps or keep a normal loop.
        self.gives_bounds = grid.plain or (problem.situation.meshed and not grid.is_regulated)
        self.finished = True
        self.topology: Topology = "none"
        self.spared_s = min(_REPAIR_S, _REPAIR_SHARE * problem.budget_s)

    def plan(self) -> Plan:
        plan = as_plan(self.grid, *self.best, self.load_bound, self.problem.objective)
        if plan.goal != "restore":
            plan = plan.with_bound(self.cost_bound)
        relaxed = Relaxed(finished=self.finished, topology=self.topology)
        return plan.model_copy(update={"method": Method(name=self.problem.method, relaxed=relaxed)})

    def most_load(self, limit: Limit) -> None:
        """Bounds the weighted load that any state can serve, and tries the solver's topology."""
        net, relaxation = self._relax()
        found = relaxation.most_load(self._served(self.best), self._early(limit))
        self._evaluate(net, found, limit)
        weighted_load = self._served(self.best)
        if not self.gives_bounds:
            return
        if relaxation.meets(weighted_load, found.bound):
            self.load_bound = weighted_load
        elif found.bound > weighted_load:  # A bound below a checked plan is a solver error.
            self.load_bound = min(self.load_bound, found.bound)

    def least_cost(self, limit: Limit) -> None:
        """Bounds the operations, loss or peak loading of states that serve as much as the best."""
        grid, objective, early = self.grid, self.problem.objective, self._early(limit)
        weighted_load, known = self._served(self.best), cost(grid, self.best.end, objective)
        if not self.zones.usable.any():  # There is no other state.
            self.cost_bound = known
            return
        if objective != "restore" and known <= 0:  # The trivial bound is met.
            return
        net, relaxation = self._relax(known * (1 + SLACK) if objective == "loss" else np.inf)
        if objective == "restore":
            found = relaxation.fewest_operations(weighted_load, len(self.best.steps), early)
        elif objective == "loss":
            found = relaxation.least_loss(weighted_load, known, early)
        else:
            found = relaxation.least_peak(weighted_load, known, grid.loading_scale, early)
        self._evaluate(net, found, limit)
        least = cost(grid, self.best.end, objective)
        if self.gives_bounds and found.bound <= least * (1 + _SOLVER_TOLERANCE):
            self.cost_bound = max(found.bound, 0.0)

    def _relax(self, loss_max_kw: float = np.inf) -> tuple[ReachableNetwork, Relaxation]:
        net = build_reachable_network(self.grid, self.problem.situation, self.zones, loss_max_kw)
        return net, Relaxation(net, self.problem.method, self.problem.max_operations)

    def _served(self, found: Checked) -> float:
        return served_weighted_load(self.grid, found.end)

    def _early(self, limit: Limit) -> Limit:
        """Returns the solver's limit, which leaves time to check and repair its answer."""
        return replace(limit, deadline=limit.deadline - self.spared_s)

    def _evaluate(self, net: ReachableNetwork, found: Outcome, limit: Limit) -> None:
        """Checks the solver's topology in AC, and keeps it unless the best plan is better.

        If the topology fails, the default search starts from it and looks for one that passes.
        """
        self.finished &= found.finished
        if found.on is None:
            return
        feeding = np.zeros(len(self.grid.edges), bool)
        feeding[net.edges[found.on]] = True
        target = target_for(self.grid, self.problem.situation, feeding)
        with contextlib.suppress(UnsafeError):
            checked = Checked(*order_steps(self.grid, self.problem.situation, target))
            if self._is_allowed(checked):
                beaten = is_better(self.grid, self.problem.objective, self.best, checked)
                self.best = self.best if beaten else checked
                if self.topology != "repaired":
                    self.topology = "beaten" if beaten else "taken"
                return
        self.topology = "repaired"
        repair = replace(self.problem, hint=target, budget_s=self.spared_s)
        until = min(limit.deadline, time.perf_counter() + self.spared_s)
        with contextlib.suppress(NoPlanError):
            *_, (checked, _) = default.grid_stage(self.grid, repair, replace(limit, deadline=until))
            if is_better(self.grid, self.problem.objective, checked, self.best):
                self.best = checked

    def _is_allowed(self, found: Checked) -> bool:
        """Whether a checked topology may be the plan.

        Its steps must be within the cap on operations. It may not switch off a generator only to
        lower loss or loading, although the relaxation may.
        """
        if not self.problem.within_cap(found.steps):
            return False
        gains = self._served(found) > self._served(self.best)
        kept = kept_nodes(self.grid, self.problem, self.best)
        return self.problem.objective == "restore" or gains or bool(found.end.tree.live[kept].all())
