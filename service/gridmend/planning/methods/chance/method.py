"""The entry point of `chance`: plans for the user's preference between load and margin."""

from collections.abc import Iterator
from dataclasses import replace

from gridmend.network.model import Grid
from gridmend.planning import default
from gridmend.planning.methods.chance.clock import for_one_search, left_s
from gridmend.planning.methods.chance.programs import relax
from gridmend.planning.methods.chance.study import WHOLE, Candidate, Study
from gridmend.planning.plan_output import as_plan
from gridmend.planning.problem import Limit, Problem
from gridmend_contracts import Plan
from gridmend_contracts.plan import ChanceSolve, Method

# The method's share of the budget. The rest is for the default planner, if the method finds no
# plan.
_OWN_SHARE = 0.85
# The share of the method's time for maximising load, when a solve for margin comes after it.
_LOAD_SHARE = 0.6


def plans(grid: Grid, problem: Problem, limit: Limit) -> Iterator[Plan]:
    """Yields the plan that serves the most load, and then the one that follows the preference.

    If time is left, the last plan is yielded again with the relaxation's bound.
    """
    own, preference = limit.part(_OWN_SHARE), problem.chance.preference
    study = Study(grid, problem, own)
    first = study.best(study.most_load, own.part(_LOAD_SHARE if preference < 1 else 1))
    if first is None:
        yield from _fall_back_to_default(study, limit, "in time" if not left_s(own) else "")
        return
    best, warnings = first, []
    if preference < 1:
        yield _describe(study, first)
        if (preferred := study.best(study.keeping(first, preference), own, [first])) is None:
            warnings.append("the preference for margin could not be followed")
        best = preferred or first
    yield _describe(study, best, None, *warnings)
    if unbroken := relax(study.transport, study.most_load, own, ties=False):
        yield _describe(study, best, max(unbroken.weighted_load, best.figures[0]), *warnings)


def _describe(study: Study, found: Candidate, relaxed: float | None = None, *warnings: str) -> Plan:
    """Turns a candidate into a plan, with the method's figures and warnings.

    `relaxed` is the relaxation's bound on weighted load, if that is known.
    """
    assert found.ordered is not None
    grid, transport, worst = study.grid, study.transport, study.transport.worst
    dispatch, set_points, rounds, passed = found.settled
    steps, pickup_kw, raises = found.ordered
    statuses = () if (last := study.relaxed) is None else (*last.on, *last.closed[~grid.starts])
    solve = ChanceSolve(
        samples=worst.samples,
        epsilon=worst.epsilon,
        margin_kw=dispatch.margin_kw if transport.is_rated else None,
        ac_margin_kw=study.ac_margin_kw(found) if transport.is_rated else None,
        relaxed_bound=relaxed,
        fractions=sum(1 - WHOLE < status < WHOLE for status in statuses),
        rounding=found.rounding,
        repairs=rounds,
        ac_samples=passed,
    )
    if worst.epsilon > study.options.epsilon:
        warnings += (f"{worst.samples:,} samples assure an epsilon of only {worst.epsilon:.3g}",)
    if passed < study.test.passes:
        warnings += (f"the budget ran out after {passed} of {study.test.passes} samples in AC",)
    update = {
        "objective": dispatch.weighted_load,
        "curtailed": set_points,
        "pickup_kw": pickup_kw,
        "raises": raises,
        "method": Method(name="chance", chance=solve, warnings=warnings),
    }
    # `as_plan` reads the kW served from the grid, so it is given a grid with the curtailed loads.
    plan = as_plan(replace(grid, load_kw=study.served_kw(found)), steps, found.end, 0.0)
    return plan.model_copy(update=update).with_bound(transport.reachable_load)


def _fall_back_to_default(study: Study, limit: Limit, when: str) -> Iterator[Plan]:
    """Yields the default planner's plans, each with a warning that this method found none."""
    problem, brief = for_one_search(study.problem, limit, 1.0)
    problem = replace(problem, situation=replace(problem.situation, ranges=study.test.ranges))
    cause = f"no plan was found {when}".strip()
    warning = f"{cause} that meets epsilon and the least margin, so this is the default planner's"
    for plan in default.plans(study.grid, problem, brief):
        # The default planner's own bound does not allow for curtailment.
        plan = plan.with_bound(study.transport.reachable_load)
        yield plan.model_copy(update={"method": Method(name="chance", warnings=(warning,))})
