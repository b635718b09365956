"""The anytime planner: a situation in, ever better checked plans out."""

import math
import time
from collections.abc import Callable, Iterator

from gridmend.grid.checker import UnsafeError, violations
from gridmend.grid.jit import Mask
from gridmend.grid.model import Grid
from gridmend.grid.situation import Situation
from gridmend.planning.bounds import reachable_worth, unavoidable_operations
from gridmend.planning.problem import Problem
from gridmend.planning.search.schedule import Goal, Patience, isolate, search
from gridmend.planning.search.walk import Walk, ban, build_walk, set_best
from gridmend.planning.sequence import order_steps
from gridmend.planning.zones import NoPlanError, Zones, reduce
from gridmend_contracts import Plan, Step

_LISTED_VIOLATIONS = 20


def solve(grid: Grid, problem: Problem, max_work: int | None = None) -> Plan:
    """The best plan found. With `max_work` in place of the clock, it is always the same one."""
    *_, best = improve(grid, problem, max_work)
    return best


def improve(
    grid: Grid, problem: Problem, max_work: int | None = None, stop: Callable[[], bool] = bool
) -> Iterator[Plan]:
    """Checked plans, each at least as good as the last. Raises `NoPlanError` if there is none."""
    started = time.perf_counter()
    situation = problem.situation
    zones = reduce(grid, situation)
    goal = Goal(reachable_worth(grid, zones), unavoidable_operations(grid, situation, zones))

    def stamped(plan: Plan) -> Plan:
        return plan.model_copy(update={"solve_ms": (time.perf_counter() - started) * 1e3})

    if problem.target is not None:
        try:
            yield stamped(_checked_plan(grid, situation, problem.target, goal))
        except UnsafeError as error:
            raise NoPlanError(str(error)) from None
        return

    walk = build_walk(grid, situation, zones, problem.max_operations)
    keeper = _Keeper(grid, situation, walk, goal)
    patience = _patience(grid, zones, problem.budget_s)

    def spent() -> bool:
        if max_work is not None:
            return bool(walk.tally[0]["work"] >= max_work)
        return stop() or time.perf_counter() + keeper.check_s() >= started + problem.budget_s

    while True:
        for _ in search(walk, goal, problem.hint, patience):
            if spent():
                break
            if max_work is None and keeper.is_due() and (plan := keeper.check()):
                yield stamped(plan)
        keeper.check()
        # A state that no direct order reaches is now banned, so a new search finds the next best.
        if not keeper.refused or spent():
            break
    if keeper.plan is None:
        isolate(walk)
        keeper.check()
    if keeper.plan is None:
        raise NoPlanError("no safe order of steps was found that ends within limits")
    yield stamped(keeper.plan)


def _patience(grid: Grid, zones: Zones, budget_s: float) -> Patience:
    """Few choices are soon exhausted, and customers should not wait long for a saved operation."""
    nodes = int(zones.reachable.sum())
    zone_count = len(set(zones.of_node[zones.reachable].tolist()))
    loops = int(zones.usable.sum()) - zone_count + int(zones.roots.sum())
    choices = max(loops, 0) + len(grid.node_names) - grid.bus_count + 1
    work = max(max(800 * choices**3 * nodes, 4e6) * budget_s, 3e5)
    return Patience(work, min(work, 1.5e6 + 3e6 * budget_s))


class _Keeper:
    """Holds the best plan that has passed the checker."""

    def __init__(self, grid: Grid, situation: Situation, walk: Walk, goal: Goal) -> None:
        self.grid, self.situation, self.walk, self.goal = grid, situation, walk, goal
        self.plan: Plan | None = None
        self.state = situation.closed
        self.refused = False
        self.checked_at = time.perf_counter()
        self.step_s = 1.5e-4 + (2e-7 if grid.phased is None else 4e-6) * len(situation.closed)

    def check_s(self) -> float:
        """A cautious guess of how long checking the search's best state will take."""
        return 2 * self.step_s * (3 + int(self.walk.tally[0]["best_operations"]))

    def is_due(self) -> bool:
        return time.perf_counter() - self.checked_at > 5 * self.check_s()

    def check(self) -> Plan | None:
        """The plan for the search's best state, if that is new and passes."""
        walk = self.walk
        self.refused = False
        if walk.tally[0]["best_served"] < 0 or (self.plan and (walk.best == self.state).all()):
            return None
        began, state = time.perf_counter(), walk.best.copy()
        try:
            plan = _checked_plan(self.grid, self.situation, state, self.goal)
        except UnsafeError:
            plan = None
        self.checked_at = time.perf_counter()
        counted = int(walk.tally[0]["best_operations"])
        self.step_s = max(self.step_s, (self.checked_at - began) / (3 + counted))
        self.refused = plan is None or plan.operations > counted
        if plan and self._is_better(plan):
            self.plan, self.state = plan, state
        if self.refused:
            ban(walk, state)
            set_best(walk, self.state, self.plan)
        return plan if plan is self.plan else None

    def _is_better(self, plan: Plan) -> bool:
        if plan.operations > self.walk.tally[0]["max_operations"]:
            return False
        if self.plan is None or not math.isclose(plan.objective, self.plan.objective):
            return self.plan is None or plan.objective > self.plan.objective
        return (plan.operations, plan.loss_kw) < (self.plan.operations, self.plan.loss_kw)


def _checked_plan(grid: Grid, situation: Situation, target: Mask, goal: Goal) -> Plan:
    steps, end = order_steps(grid, situation, target)
    assert end.flow is not None
    live = end.tree.live
    objective = float(grid.worth[live].sum())
    return Plan(
        open=grid.open_switches(end.closed),
        steps=tuple(
            Step(switch=grid.switch_at[step.edge], action="close" if step.close else "open")
            for step in steps
        ),
        served_kw=grid.load_kw[live].sum(),
        loss_kw=end.flow.loss_kw,
        operations=len(steps),
        objective=objective,
        bound=max(goal.worth, objective),
        proven=math.isclose(objective, goal.worth, rel_tol=1e-10),
        solve_ms=0,
        violations=violations(grid, end, _LISTED_VIOLATIONS),
    )
