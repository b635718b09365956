"""Contingency plans: restoration plans computed in advance for each single fault.

When a fault happens, its stored plan is the search's starting point. The result is checked like any
other plan.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gridmend.network.jit import Complexes, Mask
from gridmend.network.model import Grid
from gridmend.network.situation import Situation, locate, spread
from gridmend.network.topology import components, path_up, reach, trace
from gridmend.planning.planner import improve
from gridmend.planning.problem import Problem
from gridmend.planning.zones import NoPlanError

_SAME_LOAD = 0.05  # A stored plan counts as current until this share of the total load has moved.
_LOAD_GROUPS = 64  # Load is stored for groups of nodes, to keep a large set of plans small.


@dataclass(frozen=True, eq=False)
class ContingencyBase:
    """The network in normal operation, from which each contingency is simulated."""

    problem: Problem
    breakers: Mask
    cold_load_factor: float

    def is_like(self, other: "ContingencyBase") -> bool:
        """Returns whether both have the same faults and switch states, and nearly the same load."""
        one, two = self.problem.situation, other.problem.situation
        return _key(one) == _key(two) and _is_like(one, _switches(two), _load_pu(two))


class _StoredPlan(NamedTuple):
    """The final state of one contingency plan, with the conditions that it was computed for."""

    switches: bytes  # A hash of the switch states that the plan started from.
    load_pu: Complexes
    end: bytes


class _PreemptedError(Exception):
    """Raised inside the search to abandon a contingency plan when more urgent work arrives."""


def single_faults(grid: Grid, situation: Situation) -> list[str]:
    """Returns the elements to simulate faults on, those with the most load downstream first.

    The list has one bus from each live zone, and each live branch that has an operable switch.
    """
    tree = trace(grid.graph, situation.closed, grid.sources & ~situation.forbidden)
    below = grid.weighted_load * tree.live
    for node in tree.order[::-1].tolist():
        if tree.parent[node] >= 0:
            below[tree.parent[node]] += below[node]
    zone = components(grid.graph, situation.fixed)
    buses = tree.order[tree.order < grid.bus_count]
    buses = buses[np.unique(zone[buses], return_index=True)[1]]
    found = {grid.node_names[node]: below[node] for node in buses.tolist()}
    for node in tree.order.tolist():
        if 0 <= (k := tree.via[node]) < grid.branch_count and situation.operable[k]:
            found[grid.edge_names[k]] = below[node]
    return sorted(found, key=lambda element: -found[element])


def after_fault(grid: Grid, base: ContingencyBase, element: str) -> Situation:
    """Returns the situation after a fault on `element`, as the service would find it.

    The nearest breaker upstream has tripped, and the fault is isolated. Loads that lost supply are
    raised by the cold-load factor, and generators that lost supply have tripped.
    """
    situation = base.problem.situation
    nodes, edges = locate(grid, [element])
    zone = spread(grid, situation.fixed, nodes, edges)
    tree = trace(grid.graph, situation.closed, grid.sources & ~situation.forbidden)
    nodes[grid.ends[:, edges]] = True
    path = max((path_up(tree, node) for node in nodes.nonzero()[0].tolist()), key=len)
    near, far = zone[grid.ends]
    isolating = situation.operable & (edges | (near != far)) & ~(grid.load_switches & near)
    closed = situation.closed & ~isolating
    closed[[k for k in path if base.breakers[k]][:1]] = False
    forbidden = situation.forbidden | zone
    dark = ~reach(grid.graph, closed, grid.sources & ~forbidden)[grid.demand_node]
    kva = situation.demands(grid)
    kva = np.where(dark, np.where(kva.real < 0, 0, kva * base.cold_load_factor), kva)
    return replace(
        situation,
        closed=closed,
        forbidden=forbidden,
        faulted=situation.faulted | edges,
        power_pu=grid.node_power_pu(kva),
        demand_kva=kva,
    )


class ContingencyPlans:
    """Computes contingency plans one at a time, and stores them to warm-start real solves.

    `waiting` lists the faults that are still to be planned, with the next one last.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._base: ContingencyBase | None = None
        self._plans: dict[bytes, _StoredPlan] = {}
        self.waiting: list[str] = []

    def __len__(self) -> int:
        """Returns the number of stored plans."""
        return len(self._plans)

    def look(self, base: ContingencyBase) -> None:
        """Queues every single fault to be planned again, from a new base case.

        If only the load has changed, the stored plans stay in use until they are replaced.
        """
        situation, last = base.problem.situation, self._base
        if last and _switches(last.problem.situation) != _switches(situation):
            self._plans.clear()
        self._base, self.waiting = base, single_faults(self._grid, situation)[::-1]

    def work(self, interrupted: Callable[[], bool] = bool, max_work: int | None = None) -> None:
        """Plans the next waiting fault, and stores the result.

        If `interrupted` returns true, the solve is abandoned at once and the fault stays in the
        queue.
        """
        assert self._base is not None

        settled: list[bool] = []

        def stop() -> bool:
            if interrupted():
                raise _PreemptedError
            # Stop before the proof, whose bound would not hold once the load has changed.
            return bool(settled)

        situation = after_fault(self._grid, self._base, self.waiting[-1])
        problem = self.warmed(replace(self._base.problem, situation=situation))
        try:
            for plan in improve(self._grid, problem, max_work, stop, lambda: settled.append(True)):
                stop()
                end = np.packbits(self._grid.end_of(plan) & ~self._grid.starts).tobytes()
            self._plans[_key(situation)] = _StoredPlan(
                _switches(situation), _load_pu(situation), end
            )
        except _PreemptedError:
            return
        except NoPlanError:
            pass
        self.waiting.pop()

    def warmed(self, problem: Problem) -> Problem:
        """Returns the problem with the stored plan for its faults as the hint, if there is one."""
        stored = self._plans.get(_key(problem.situation))
        if stored is None or problem.hint is not None or problem.objective != "restore":
            return problem
        hint = np.unpackbits(np.frombuffer(stored.end, np.uint8), count=len(self._grid.starts))
        same = _is_like(problem.situation, stored.switches, stored.load_pu)
        return replace(problem, hint=hint.astype(bool), searched=same)


def _key(situation: Situation) -> bytes:
    return _digest(situation.forbidden, situation.faulted)


def _switches(situation: Situation) -> bytes:
    return _digest(situation.closed, situation.operable)


def _digest(*masks: Mask) -> bytes:
    return hashlib.blake2b(np.concatenate(masks).tobytes(), digest_size=16).digest()


def _load_pu(situation: Situation) -> Complexes:
    """Returns the load summed over groups of consecutive nodes."""
    count = len(situation.power_pu)
    return np.add.reduceat(situation.power_pu, np.arange(0, count, count // _LOAD_GROUPS + 1))


def _is_like(situation: Situation, switches: bytes, load_pu: Complexes) -> bool:
    """Returns whether a situation has these switch states, and nearly this load."""
    moved = abs(_load_pu(situation) - load_pu).sum()
    return _switches(situation) == switches and bool(moved <= _SAME_LOAD * abs(load_pu).sum())
