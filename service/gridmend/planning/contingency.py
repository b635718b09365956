"""Plans for faults that have not happened, kept as warm starts. None is used unchecked."""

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

_SAME_LOAD = 0.05  # How far the load may have moved, over its sum, for an answer to stand.
_LOAD_GROUPS = 64  # An answer keeps the load of runs of nodes, so that a large scan stays small.


@dataclass(frozen=True, eq=False)
class ContingencyBase:
    """The network in normal operation."""

    problem: Problem
    breakers: Mask
    cold_load_factor: float

    def is_like(self, other: "ContingencyBase") -> bool:
        one, two = self.problem.situation, other.problem.situation
        return _key(one) == _key(two) and _is_like(one, _switches(two), _load_pu(two))


class _Answer(NamedTuple):
    switches: bytes  # Those that it started from.
    load_pu: Complexes
    end: bytes


class _PreemptedError(Exception):
    pass


def single_faults(grid: Grid, situation: Situation) -> list[str]:
    """One element for each live part that can be isolated by itself, the most load below first."""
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


def after_fault(grid: Grid, outlook: ContingencyBase, element: str) -> Situation:
    """As the service would find it, with the breaker tripped and the fault isolated."""
    situation = outlook.problem.situation
    nodes, edges = locate(grid, [element])
    zone = spread(grid, situation.fixed, nodes, edges)
    tree = trace(grid.graph, situation.closed, grid.sources & ~situation.forbidden)
    nodes[grid.ends[:, edges]] = True
    path = max((path_up(tree, node) for node in nodes.nonzero()[0].tolist()), key=len)
    near, far = zone[grid.ends]
    isolating = situation.operable & (edges | (near != far)) & ~(grid.load_switches & near)
    closed = situation.closed & ~isolating
    closed[[k for k in path if outlook.breakers[k]][:1]] = False
    forbidden = situation.forbidden | zone
    dark = ~reach(grid.graph, closed, grid.sources & ~forbidden)[grid.demand_node]
    kva = situation.demands(grid)
    kva = np.where(dark, np.where(kva.real < 0, 0, kva * outlook.cold_load_factor), kva)
    return replace(
        situation,
        closed=closed,
        forbidden=forbidden,
        faulted=situation.faulted | edges,
        power_pu=grid.node_power_pu(kva),
        demand_kva=kva,
    )


class Ahead:
    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._outlook: ContingencyBase | None = None
        self._answers: dict[bytes, _Answer] = {}
        self.waiting: list[str] = []

    def __len__(self) -> int:
        return len(self._answers)

    def look(self, outlook: ContingencyBase) -> None:
        """Starts the scan again. If only the load has changed, the answers stay until replaced."""
        situation, last = outlook.problem.situation, self._outlook
        if last and _switches(last.problem.situation) != _switches(situation):
            self._answers.clear()
        self._outlook, self.waiting = outlook, single_faults(self._grid, situation)[::-1]

    def work(self, interrupted: Callable[[], bool] = bool, max_work: int | None = None) -> None:
        """Plans the next fault, unless interrupted: then it gives up with nothing checked."""
        assert self._outlook is not None

        settled: list[bool] = []

        def stop() -> bool:
            if interrupted():
                raise _PreemptedError
            return bool(settled)  # A bound would not hold for another load, so there is no proof.

        situation = after_fault(self._grid, self._outlook, self.waiting[-1])
        problem = self.warmed(replace(self._outlook.problem, situation=situation))
        try:
            for plan in improve(self._grid, problem, max_work, stop, lambda: settled.append(True)):
                stop()
                end = np.packbits(self._grid.end_of(plan) & ~self._grid.starts).tobytes()
            self._answers[_key(situation)] = _Answer(_switches(situation), _load_pu(situation), end)
        except _PreemptedError:
            return
        except NoPlanError:
            pass
        self.waiting.pop()

    def warmed(self, problem: Problem) -> Problem:
        answer = self._answers.get(_key(problem.situation))
        if answer is None or problem.hint is not None or problem.objective != "restore":
            return problem
        hint = np.unpackbits(np.frombuffer(answer.end, np.uint8), count=len(self._grid.starts))
        same = _is_like(problem.situation, answer.switches, answer.load_pu)
        return replace(problem, hint=hint.astype(bool), searched=same)


def _key(situation: Situation) -> bytes:
    return _digest(situation.forbidden, situation.faulted)


def _switches(situation: Situation) -> bytes:
    return _digest(situation.closed, situation.operable)


def _digest(*masks: Mask) -> bytes:
    return hashlib.blake2b(np.concatenate(masks).tobytes(), digest_size=16).digest()


def _load_pu(situation: Situation) -> Complexes:
    count = len(situation.power_pu)
    return np.add.reduceat(situation.power_pu, np.arange(0, count, count // _LOAD_GROUPS + 1))


def _is_like(situation: Situation, switches: bytes, load_pu: Complexes) -> bool:
    moved = abs(_load_pu(situation) - load_pu).sum()
    return _switches(situation) == switches and bool(moved <= _SAME_LOAD * abs(load_pu).sum())
