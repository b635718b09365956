"""Search for a plan, relax for a bound and a topology, judge that in AC, and repair it."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridmend.checks.checker import UnsafeError
from gridmend.network.model import Grid
from gridmend.planning import default
from gridmend.planning.answer import as_plan
from gridmend.planning.keeper import Checked, is_better
from gridmend.planning.methods.misocp_qc.circuit import Circuit, build_circuit
from gridmend.planning.methods.misocp_qc.programs import SLACK, Outcome, Relaxation
from gridmend.planning.objectives import cost, served_weighted_load
from gridmend.planning.problem import Limit, Problem
from gridmend.planning.reconfigure import kept_nodes
from gridmend.planning.sequence import order_steps, target_for
from gridmend.planning.zones import NoPlanError, reduce
from gridmend_contracts import Plan
from gridmend_contracts.plan import Method, Relaxed, Topology

_SEARCH_S, _SEARCH_SHARE = 1.0, 0.25  # The most for the first plan.
_REPAIR_S, _REPAIR_SHARE = 1.0, 0.15  # The most that is kept from the solver, to check and repair.
_LOAD_SHARE = 0.7  # Of the solver's time, where the load is in doubt.
_SOLVER_TOLERANCE = 1e-5


def plans(grid: Grid, problem: Problem, limit: Limit) -> Iterator[Plan]:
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
    def __init__(self, grid: Grid, problem: Problem, first: Checked, load_bound: float) -> None:
        self.grid, self.problem, self.best = grid, problem, first
        self.zones = reduce(grid, problem.situation)
        self.load_bound, self.cost_bound = load_bound, 0.0
        # A relaxation that holds the taps, or opens a normal loop, bounds nothing.
        self.bounds = grid.plain or (problem.situation.meshed and not grid.is_regulated)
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
        circuit, relaxation = self._relax()
        found = relaxation.most_load(
            served_weighted_load(self.grid, self.best.end), self._early(limit)
        )
        self._evaluate(circuit, found, limit)
        weighted_load = served_weighted_load(self.grid, self.best.end)
        if not self.bounds:
            return
        if relaxation.meets(weighted_load, found.bound):
            self.load_bound = weighted_load
        elif found.bound > weighted_load:  # One that a checked plan beats is the solver's error.
            self.load_bound = min(self.load_bound, found.bound)

    def least_cost(self, limit: Limit) -> None:
        """Among the states that serve as much as the best: operations, loss or peak loading."""
        grid, objective, early = self.grid, self.problem.objective, self._early(limit)
        weighted_load, known = (
            served_weighted_load(grid, self.best.end),
            cost(grid, self.best.end, objective),
        )
        if not self.zones.usable.any():  # There is no other state.
            self.cost_bound = known
            return
        if objective != "restore" and known <= 0:  # The trivial bound is met.
            return
        circuit, relaxation = self._relax(known * (1 + SLACK) if objective == "loss" else np.inf)
        if objective == "restore":
            found = relaxation.fewest_operations(weighted_load, len(self.best.steps), early)
        elif objective == "loss":
            found = relaxation.least_loss(weighted_load, known, early)
        else:
            found = relaxation.least_peak(weighted_load, known, grid.loading_scale, early)
        self._evaluate(circuit, found, limit)
        least = cost(grid, self.best.end, objective)
        if self.bounds and found.bound <= least * (1 + _SOLVER_TOLERANCE):
            self.cost_bound = max(found.bound, 0.0)

    def _relax(self, loss_max_kw: float = np.inf) -> tuple[Circuit, Relaxation]:
        circuit = build_circuit(self.grid, self.problem.situation, self.zones, loss_max_kw)
        return circuit, Relaxation(circuit, self.problem.method, self.problem.max_operations)

    def _early(self, limit: Limit) -> Limit:
        return replace(limit, deadline=limit.deadline - self.spared_s)

    def _evaluate(self, circuit: Circuit, found: Outcome, limit: Limit) -> None:
        """The exact AC evaluation of a relaxed topology. The search repairs one that fails."""
        self.finished &= found.finished
        if found.on is None:
            return
        feeding = np.zeros(len(self.grid.edges), bool)
        feeding[circuit.edges[found.on]] = True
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
        """The relaxation may switch off a generator to lower a cost, and a plan may not."""
        if not self.problem.within_cap(found.steps):
            return False
        gains = served_weighted_load(self.grid, found.end) > served_weighted_load(
            self.grid, self.best.end
        )
        kept = kept_nodes(self.grid, self.problem, self.best)
        return self.problem.objective == "restore" or gains or bool(found.end.tree.live[kept].all())
