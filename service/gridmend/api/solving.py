"""Plans switching offline, from the state that the network's file gives."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from gridmend.api.networks import NetworkSource, read_network
from gridmend.api.options import Case, SolveOptions, Topology
from gridmend.checks.shortfall import binding_limits, dark_loads, dark_nodes
from gridmend.network.islands import build_island_grid
from gridmend.network.jit import Mask
from gridmend.network.model import Grid
from gridmend.network.ranges import Ranges, ranges_of
from gridmend.network.situation import from_file
from gridmend.planning import planner
from gridmend.planning.methods import registry
from gridmend.planning.problem import Problem
from gridmend.planning.warmup import warm_up_for
from gridmend_contracts import InputError, Network, Plan
from gridmend_contracts.files import validate
from gridmend_contracts.plan import DarkCause, LimitMode, MethodName, Objective

# On a network whose power flow is slow, such as an unbalanced one, part of the budget is kept back
# to explain why loads stay dark. These give its share and its upper limit.
_EXPLAINING_SHARE, _MOST_EXPLAINING_S = 0.12, 0.06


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


def solve_case(setup: Setup, case: Case) -> Plan:
    """Returns the plan for one case, with the loads that it leaves dark and the reasons."""
    grid, options, started = setup.grid, setup.options, time.perf_counter()
    situation = from_file(grid, case.faults, options.is_meshed, case.tripped)
    situation = replace(situation, ranges=setup.ranges)
    spared_s = 0 if grid.plain else min(_EXPLAINING_SHARE * options.budget_s, _MOST_EXPLAINING_S)
    problem = Problem(
        situation,
        options.budget_s - spared_s - (time.perf_counter() - started),
        method=options.method,
        objective=options.objective,
        chance=options.chance,
    )
    plan = planner.solve(grid, problem)
    causes: dict[DarkCause, Mask] = {"fault": situation.forbidden}
    causes |= dark_nodes(grid, situation, grid.end_of(plan))
    dark = dark_loads(grid, causes, binding_limits(planner.limited(grid, problem), situation, plan))
    solve_ms = (time.perf_counter() - started) * 1e3
    return plan.model_copy(update={"id": case.id, "dark": dark, "solve_ms": solve_ms})
