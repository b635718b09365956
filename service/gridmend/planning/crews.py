"""Plans the crews' stage: the manual operations that bring back the most customers soonest.

The default planner's search does the work, with customers in place of kW. It counts a manual
operation like any other, so it is run several times with different switches held as they are.
`gridmend.planning.crew_order` then orders each result. Nobody who has supply is left without it.
"""

import heapq
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from gridmend.checks.checker import Operation, UnsafeError, check_plan
from gridmend.network.jit import Floats, Mask
from gridmend.network.model import Grid
from gridmend.network.situation import Situation, locate, spread
from gridmend.network.topology import trace
from gridmend.planning import default
from gridmend.planning.best_plan import Checked
from gridmend.planning.bounds import reachable_weighted_load
from gridmend.planning.crew_order import better_orders, delay_of, supplied, weighted_customers
from gridmend.planning.plan_output import as_plan
from gridmend.planning.problem import Limit, Problem
from gridmend.planning.worst_case import with_worst_case
from gridmend.planning.zones import NoPlanError, reduce
from gridmend.powerflow.flow import carrying
from gridmend_contracts import Plan, Step

# A repair takes about as long as this many trips by a crew. So one customer brought back is worth
# this many who are without supply for one trip.
_REPAIR_TRIPS = 8
_MOST_SEARCHES = 24
_SEARCH_SHARE, _ORDER_SHARE = 0.4, 0.6  # Of the time that is left, for each search and each order.
_SPARED_SHARE = 0.1  # Of the budget, for the last check that was begun in time.

Rank = tuple[float, ...]


def plans(grid: Grid, problem: Problem, limit: Limit) -> Iterator[Plan]:
    """Yields ever better plans for a situation whose manual switches are operable."""
    situation, limit = problem.situation, limit.part(1 - _SPARED_SHARE)
    problem = replace(problem, method="auto", objective="restore", to_beat=None, searched=False)
    if problem.target is None:
        bound = reachable_weighted_load(grid, reduce(grid, situation))
        found = _restorations(grid, problem, limit)
    else:
        *_, direct = default.plans(grid, problem, limit)
        first = _checked(grid, situation.nominal, direct)
        bound = direct.bound
        found = itertools.chain([first], better_orders(grid, problem, first, limit.is_past))
    for steps, end in found:
        yield with_worst_case(grid, situation, as_plan(grid, steps, end, bound))


def with_operable(grid: Grid, situation: Situation, faults: Iterable[str], more: Mask) -> Situation:
    """Returns an offline situation with more switches operable, and so narrower faulted zones."""
    operable = situation.operable | more
    forbidden = spread(grid, situation.closed & ~operable, *locate(grid, faults))
    return replace(situation, operable=operable, forbidden=forbidden)


def operations_of(grid: Grid, plan: Plan) -> tuple[Operation, ...]:
    """Returns a plan's switching steps and its sources' steps, as the checker takes them."""
    return tuple(
        Operation(
            grid.switch_edge(step.switch if isinstance(step, Step) else f"source:{step.source}"),
            step.action in ("close", "start"),
        )
        for step in plan.sequence
    )


def _checked(grid: Grid, situation: Situation, plan: Plan) -> Checked:
    steps = operations_of(grid, plan)
    return Checked(steps, check_plan(grid, situation, steps))


def _restorations(grid: Grid, problem: Problem, limit: Limit) -> Iterator[Checked]:
    """Yields ever better plans. Raises `NoPlanError` if each would switch somebody off for good.

    After each search, the manual switches that its plan uses are held one at a time. That finds the
    remote switches which serve as well.
    """
    situation, weight = problem.situation, weighted_customers(grid)
    live = supplied(grid, situation, situation.closed)
    best: Rank | None = None
    searched, ordered, count = set[bytes](), set[bytes](), itertools.count()
    queue: list[tuple[Rank, int, Mask]] = [
        ((-np.inf,), next(count), held) for held in _first_holds(grid, situation, live)
    ]
    # The search may shed a customer to serve two. One that it sheds then outweighs all the dark.
    search_weight, precious = weight.copy(), weight[~live].sum()
    while queue and len(searched) < _MOST_SEARCHES and not (searched and limit.is_past()):
        held = heapq.heappop(queue)[-1]
        narrower = _holding(grid, situation, held)
        key = narrower.operable.tobytes() + search_weight.tobytes()
        if key in searched or (best and _most(grid, narrower, weight) < -best[0] - 1e-6):
            continue
        searched.add(key)
        by_customers = replace(grid, weighted_load=search_weight)
        found = _search(by_customers, problem, narrower, limit.part(_SEARCH_SHARE))
        if found is None:
            continue
        if (shed := live & ~found.end.tree.live & (weight > 0)).any():
            search_weight = np.where(shed, weight + precious, search_weight)
            heapq.heappush(queue, ((-np.inf,), -next(count), held))
            continue
        if best and weight[found.end.tree.live].sum() < -best[0] - 1e-6:
            continue
        orders = better_orders(grid, problem, found, limit.part(_ORDER_SHARE).is_past)
        is_new = found.end.closed.tobytes() not in ordered
        ordered.add(found.end.closed.tobytes())
        for each in itertools.chain([found], orders if is_new else ()):
            rank = _rank(grid, situation, each)
            if best is None or rank < best:
                best = rank
                yield each
        for edge in sorted({step.edge for step in found.steps if grid.manual[step.edge]}):
            heapq.heappush(queue, (rank, next(count), held | (np.arange(len(held)) == edge)))
    if best is None:
        raise NoPlanError("no plan for crews was found that keeps the limits, and sheds no load")


def _first_holds(grid: Grid, situation: Situation, live: Mask) -> list[Mask]:
    """Returns the switches to hold in the first searches, from the most cautious search on.

    The first interrupts nobody. The second has no crew close a switch between two live nodes, since
    customers would be without supply until the crew came. The third holds nothing.
    """
    feeding = carrying(grid, trace(grid.graph, situation.closed, grid.sources & live))
    manual_ties = grid.manual & ~situation.closed & live[grid.ends].all(axis=0)
    return [feeding | manual_ties, manual_ties, np.zeros_like(feeding)]


def _holding(grid: Grid, situation: Situation, held: Mask) -> Situation:
    """Returns the situation with some switches not operable, and the wider faulted zones."""
    operable = situation.operable & ~held
    forbidden = spread(grid, situation.closed & ~operable, situation.forbidden, situation.faulted)
    return replace(situation, operable=operable, forbidden=forbidden)


def _most(grid: Grid, situation: Situation, weight: Floats) -> float:
    """Returns the weighted customers that sources can reach, which no plan can exceed."""
    try:
        return float(weight[reduce(grid, situation).reachable].sum())
    except NoPlanError:
        return -np.inf


def _search(grid: Grid, problem: Problem, narrower: Situation, limit: Limit) -> Checked | None:
    """Returns the default planner's plan for `narrower`, checked in the problem's own situation."""
    share = replace(problem, situation=narrower, budget_s=problem.budget_s * _SEARCH_SHARE / 2)
    try:
        *_, plan = default.plans(grid, share, limit)
        return _checked(grid, problem.situation, plan)
    except (NoPlanError, UnsafeError):
        return None


def _rank(grid: Grid, situation: Situation, found: Checked) -> Rank:
    """Scores a plan, lowest first: by the customers that it serves, and then by its delay."""
    end = found.end.tree.live
    delay = delay_of(grid, situation, found.steps, end)
    served = weighted_customers(grid)[end].sum() - delay.stranded / _REPAIR_TRIPS
    return (-round(served, 7), *delay)
