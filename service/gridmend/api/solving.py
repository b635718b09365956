"""Plans switching offline, from the state that the network's file gives."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gridmend.api.networks import NetworkSource, read_network
from gridmend.api.options import Case, SolveOptions, Topology
from gridmend.checks.shortfall import binding_limits, dark_loads, dark_nodes
from gridmend.network.islands import build_island_grid
from gridmend.network.jit import Mask
from gridmend.network.model import Grid
from gridmend.network.ranges import Ranges, ranges_of
from gridmend.network.situation import Situation, from_file
from gridmend.planning import planner
from gridmend.planning.crews import with_operable
from gridmend.planning.methods import registry
from gridmend.planning.problem import Problem
from gridmend.planning.warmup import warm_up_for
from gridmend.planning.zones import NoPlanError
from gridmend.powerflow.flow import normal_positions
from gridmend_contracts import InputError, Network, Plan
from gridmend_contracts.files import validate
from gridmend_contracts.plan import CrewStage, DarkCause, LimitMode, MethodName, Objective

# On a network whose power flow is slow, such as an unbalanced one, part of the budget is kept back
# to explain why loads stay dark. These give its share and its upper limit.
_EXPLAINING_SHARE, _MOST_EXPLAINING_S = 0.12, 0.06
# The remote stage may use the whole budget. The crews' stage then still gets this share of it.
_CREWS_SHARE = 0.5


def solve(
    network: NetworkSource,
    faults: Iterable[str] = (),
    *,
    tripped: Iterable[str] = (),
    budget: float | None = None,
    v_min: float | None = None,
    v_max: float | None = None,
    limits: LimitMode | None = None,
    brief_v_max: float | None = None,
    objective: Objective = "restore",
    topology: Topology | None = None,
    method: MethodName = "auto",
    load_range: float | None = None,
    generation_range: float | None = None,
    uncertainty_budget: float | None = None,
    chance: Mapping[str, Any] | None = None,
    crews: bool = False,
) -> Plan:
    """Finds the switching order that isolates the faults and restores the most load.

    Every step of the plan has passed the AC checker. The plan has the fields of
    `gridmend solve --json`.

    Args:
        network: A network, or anything that `read_network` takes.
        faults: The faulted elements, such as "bus:8" or "branch:7-8".
        tripped: The ids of the switches that protection has opened.
        budget: The seconds to spend, apart from start-up. The default is 1, or 60 with a `method`.
        v_min: The lowest voltage in pu for every bus, in place of the network's own.
        v_max: The highest voltage in pu, likewise.
        limits: "as-found" allows emergency limits, and violations from before the fault.
            "strict" allows neither. The default is "as-found", but a given voltage limit is strict.
        brief_v_max: The highest voltage in pu just after a step, until taps move. Default: 1.10.
        objective: What counts after the load served: the fewest operations ("restore"), the least
            loss ("loss"), or the least peak loading ("balance").
        topology: "meshed" lets the plan close loops. The default is "radial", except for "qc".
        method: "auto" is gridmend's own search. The others are the published methods.
        load_range: The fraction by which each load may be above or below nominal.
        generation_range: The same for each renewable source.
        uncertainty_budget: How many of those may be at an end of their range at once.
        chance: Settings for the method "chance", such as {"epsilon": 0.05}.
        crews: Adds a second stage, in which crews operate manual switches.

    Raises:
        InputError: The network or an argument cannot be used.
        NoPlanError: No permitted switching leads to a state that the checker accepts.
    """
    if chance and method != "chance":
        raise InputError('solve: chance: this goes only with method="chance"')
    given = {
        "budget": budget,
        "v_min": v_min,
        "v_max": v_max,
        "limits": limits,
        "brief_v_max": brief_v_max,
        "objective": objective,
        "topology": topology,
        "method": method,
        "load_range": load_range,
        "generation_range": generation_range,
        "uncertainty_budget": uncertainty_budget,
        "chance": chance or {},
        "crews": crews,
    }
    options = validate(SolveOptions, given, "solve")
    case = validate(Case, {"faults": faults, "tripped": tripped}, "solve")
    setup = set_up(read_network(network), options)
    from_file(setup.grid, case.faults, tripped=case.tripped)  # A wrong name is refused at once.
    warm_up(setup)
    return solve_case(setup, case)


@dataclass(frozen=True)
class Setup:
    """The grid, uncertainty ranges and options that all the cases on one network share."""

    grid: Grid
    ranges: Ranges | None
    options: SolveOptions


def set_up(network: Network, options: SolveOptions) -> Setup:
    """Prepares a network for solving. Raises `InputError` if the options do not suit it."""
    if options.crews and options.objective != "restore":
        raise InputError(f"crews are planned only for restoration, and not for {options.objective}")
    if options.crews and options.method == "chance":
        raise InputError("crews are not planned offline with the method chance: use auto")
    limits = options.v_min, options.v_max, options.limits, options.brief_v_max
    grid = build_island_grid(network, *limits)
    shares = options.load_range, options.generation_range
    ranges = ranges_of(grid, *shares, options.uncertainty_budget)
    is_ranged = ranges is not None
    registry.check(
        grid, options.method, options.objective, options.is_meshed, is_ranged, options.chance
    )
    return Setup(grid, ranges, options)


def warm_up(setup: Setup) -> None:
    """Imports the solvers and loads the compiled kernels, so that no budget is spent on that."""
    registry.load_method(setup.options.method)
    warm_up_for(setup.grid, setup.options.objective, setup.options.is_meshed)


def situation_of(setup: Setup, case: Case) -> Situation:
    """Returns the situation that a case starts from."""
    situation = from_file(setup.grid, case.faults, setup.options.is_meshed, case.tripped)
    return replace(situation, ranges=setup.ranges)


def solve_case(setup: Setup, case: Case) -> Plan:
    """Returns the plan for one case, with the loads that it leaves dark and the reasons."""
    grid, options, started = setup.grid, setup.options, time.perf_counter()
    situation = situation_of(setup, case)
    spared_s = 0 if grid.plain else min(_EXPLAINING_SHARE * options.budget_s, _MOST_EXPLAINING_S)
    problem = Problem(
        situation,
        options.budget_s - spared_s - (time.perf_counter() - started),
        method=options.method,
        objective=options.objective,
        chance=options.chance,
    )
    plan = planner.solve(grid, problem)
    if options.crews and grid.manual.any():
        left_s = options.budget_s - spared_s - (time.perf_counter() - started)
        narrower = with_operable(grid, situation, case.faults, grid.manual)
        second = Problem(narrower, max(left_s, _CREWS_SHARE * options.budget_s), crews=True)
        if (plan := _with_crew_stage(grid, second, plan)).crew_stage:
            situation = narrower
    causes: dict[DarkCause, Mask] = {"fault": situation.forbidden}
    causes |= dark_nodes(grid, situation, grid.end_of(plan))
    dark = dark_loads(grid, causes, binding_limits(planner.limited(grid, problem), situation, plan))
    solve_ms = (time.perf_counter() - started) * 1e3
    return plan.model_copy(update={"id": case.id, "dark": dark, "solve_ms": solve_ms})


def _with_crew_stage(grid: Grid, problem: Problem, remote: Plan) -> Plan:
    """Returns the remote plan followed by the crews' stage, or alone if crews gain nothing.

    `problem` has the crews' situation as it is before the remote stage.
    """
    start, count = problem.situation, len(remote.steps)
    positions = normal_positions(grid)._replace(
        tap=np.array([*remote.taps.values()], np.int64),
        closed=np.array([*remote.capacitors.values()], bool),
    )
    between = replace(start, closed=grid.end_of(remote), positions=positions)
    try:
        second = planner.solve(grid, replace(problem, situation=between))
    except NoPlanError:
        return remote
    if second.served_kw <= remote.served_kw:
        return remote
    operated = dict.fromkeys(step.switch for step in second.steps)
    later = (
        s.model_copy(update={"after_steps": s.after_steps + count}) for s in second.source_steps
    )
    brief = (each for each in remote.leans_on if each.allowance == "brief")
    both = {
        "steps": (*remote.steps, *second.steps),
        "source_steps": (*remote.source_steps, *later),
        "operations": count + second.operations,
        "leans_on": tuple(dict.fromkeys((*second.leans_on, *brief))),
        "method": remote.method,
        "crew_stage": CrewStage(
            after_steps=count,
            manual=tuple(name for name in operated if grid.manual[grid.switch_edge(name)]),
            remote_served_kw=remote.served_kw,
        ),
    }
    return planner.completed(planner.limited(grid, problem), start, second.model_copy(update=both))
