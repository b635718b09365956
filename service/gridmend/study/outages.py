"""Works out who loses supply for each fault that has a rate, and what brings each of them back."""

import contextlib
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from gridmend.network.jit import Floats, Mask
from gridmend.network.model import Grid
from gridmend.network.situation import Situation, from_file
from gridmend.network.topology import components, path_up, trace
from gridmend.planning.crew_order import supplied
from gridmend.planning.crews import with_operable
from gridmend.planning.planner import solve
from gridmend.planning.problem import Problem
from gridmend.planning.zones import NoPlanError
from gridmend.study.scan import work_for


@dataclass(frozen=True, eq=False)
class Failure:
    """The branches whose faults trip the same device, and are isolated by the same switches."""

    element: str  # One of the branches, which stands for all.
    tripped: tuple[str, ...]  # Empty if there is no breaker or fuse between it and its source.
    per_year: Floats  # For each branch.
    repair_min: Floats


@dataclass(frozen=True, eq=False)
class Outage:
    """The nodes that are without supply at each stage of a failure."""

    failure: Failure
    after_trip: Mask
    after_remote: Mask
    after_crews: Mask


def list_failures(grid: Grid, repair_h: float) -> list[Failure]:
    """Groups the live branches that have `faults_per_year`. `repair_h` is for those with none."""
    tree = trace(grid.graph, grid.normally_closed, grid.sources)
    protecting = {grid.switch_edge(s.id) for s in grid.network.switches if s.kind != "load_break"}
    is_switch = grid.controlled | grid.manual
    is_switch[list(protecting)] = True
    zone = components(grid.graph, ~is_switch)
    groups = defaultdict(list)
    for edge, branch in enumerate(grid.network.branches):
        if branch.faults_per_year and tree.live[grid.ends[:, edge]].any():
            groups[-1 - edge if is_switch[edge] else zone[grid.ends[0, edge]]].append(
                (edge, branch)
            )
    failures = []
    for members in groups.values():
        edge = members[0][0]
        # An open tie's branch is taken to be fed from its from bus, unless that end is dead.
        ends = [node for node in grid.ends[:, edge].tolist() if tree.live[node]]
        paths = (path_up(tree, node) for node in (ends if grid.normally_closed[edge] else ends[:1]))
        nearest = [grid.switch_at[k] for k in max(paths, key=len) if k in protecting][:1]
        branches = [branch for _, branch in members]
        rates = np.array([(b.faults_per_year, 60 * (b.repair_h or repair_h)) for b in branches])
        failures.append(Failure(grid.edge_names[edge], tuple(nearest), *rates.T))
    return failures


def after_trip(grid: Grid, failure: Failure, also: Iterable[int] = ()) -> Situation:
    """Returns the situation once protection has acted, with the switches `also` made operable."""
    more = np.isin(np.arange(len(grid.manual)), list(also))
    situation = from_file(grid, [failure.element], tripped=failure.tripped)
    return with_operable(grid, situation, [failure.element], more)


def play_out(grid: Grid, failure: Failure, budget_s: float) -> Outage:
    """Plans both stages of restoration. A crew may also replace the fuse that has blown."""
    remote = after_trip(grid, failure)
    by_crews = [*grid.manual.nonzero()[0].tolist(), *map(grid.switch_edge, failure.tripped)]
    crews = after_trip(grid, failure, by_crews)
    between = end = end_state(grid, Problem(remote, budget_s))
    if (crews.operable != remote.operable).any():
        end = end_state(grid, Problem(replace(crews, closed=between), budget_s, crews=True))
    return Outage(failure, *(lost(grid, crews, state) for state in (remote.closed, between, end)))


def end_state(grid: Grid, problem: Problem) -> Mask:
    """Returns the state that the plan ends in, or the state as it is if there is no plan."""
    with contextlib.suppress(NoPlanError):
        return grid.end_of(solve(grid, problem, work_for(problem.budget_s)))
    return problem.situation.closed


def lost(grid: Grid, situation: Situation, closed: Mask) -> Mask:
    """Marks the nodes that normally have supply, and have none in this state."""
    normal = trace(grid.graph, grid.normally_closed, grid.sources)
    return normal.live & ~supplied(grid, situation, closed)
