"""Plan restoration, least loss or load balancing, from the state in the network file."""

import argparse
import gc
import json
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, get_args

from pydantic import BaseModel, StrictInt, StrictStr

from gridmend.cli.chance import add_chance_arguments, chance_options
from gridmend.cli.networks import (
    add_limit_arguments,
    add_network_arguments,
    is_meshed,
    load_network,
    positive,
)
from gridmend.cli.outputs import check_picture
from gridmend.cli.plan_text import describe
from gridmend.cli.ranges import add_range_arguments, read_ranges
from gridmend_contracts import InputError, Plan
from gridmend_contracts.elements import Element, Id
from gridmend_contracts.files import naming, parse_json, read_stream, read_text, validate
from gridmend_contracts.plan import (
    DarkCause,
    MethodName,
    Objective,
    default_budget_s,
)

if TYPE_CHECKING:
    from gridmend.network.jit import Mask
    from gridmend.network.model import Grid
    from gridmend.planning.problem import Problem

# Kept from the search on a network whose power flow is slow, to say why the plan is as it is.
_EXPLAINING_SHARE, _MOST_EXPLAINING_S = 0.12, 0.06


class Case(BaseModel):
    id: StrictStr | StrictInt = ""
    faults: tuple[Element, ...]
    tripped: tuple[Id, ...] = ()


def configure(parser: argparse.ArgumentParser) -> None:
    add_network_arguments(parser)
    parser.add_argument("--plot", type=Path, metavar="FILE", help="before and after: png, svg, pdf")
    faults = parser.add_mutually_exclusive_group()
    faults.add_argument(
        "--fault", action="append", default=[], metavar="ELEMENT", help="such as bus:8; repeatable"
    )
    faults.add_argument(
        "--cases", metavar="FILE", help='JSON lines {"id", "faults", "tripped"}; - for stdin'
    )
    parser.add_argument(
        "--tripped",
        action="append",
        default=[],
        metavar="SWITCH",
        help="a switch that protection has opened; repeatable",
    )
    add_limit_arguments(parser)
    parser.add_argument(
        "--budget", type=positive, metavar="S", help="default: 1, or 60 with a --method"
    )
    parser.add_argument(
        "--objective",
        choices=get_args(Objective),
        default="restore",
        help="after most load: fewest operations, least loss, or the least peak loading",
    )
    parser.add_argument(
        "--topology", choices=["radial", "meshed"], help="default: radial, or meshed for qc"
    )
    parser.add_argument(
        "--method",
        choices=get_args(MethodName),
        default="auto",
        help="misocp and qc bound the plan; sdp and milp choose islands; ccg, chance: for ranges",
    )
    add_range_arguments(parser)
    add_chance_arguments(parser)


def run(args: argparse.Namespace) -> int:
    network = load_network(args.network, overlay=args.overlay)
    cases = list(_read_cases(args))
    chance = chance_options(args, args.method == "chance", "--method chance")
    from gridmend.checks.checker import judge, violations
    from gridmend.network.islands import build_island_grid
    from gridmend.network.situation import from_file
    from gridmend.planning.methods import check, load_method
    from gridmend.planning.problem import Problem
    from gridmend.planning.warmup import warm_up_for
    from gridmend.planning.zones import NoPlanError

    meshed = is_meshed(args)
    with naming(args.network):
        grid = build_island_grid(network, args.v_min, args.v_max, args.limits, args.brief_v_max)
        ranges = read_ranges(args, grid)
        check(grid, args.method, args.objective, meshed, ranges is not None, chance)
    for origin, case in cases:
        with naming(origin):
            from_file(grid, case.faults)
        with naming("--tripped" if args.cases is None else f"{origin}: tripped"):
            from_file(grid, tripped=case.tripped)
    if args.plot:
        check_picture(args.plot)
        if len(cases) != 1:
            raise InputError(f"--plot draws one case, and {len(cases)} are given")
    load_method(args.method)
    budget_s = args.budget or default_budget_s(args.method)
    warm_up_for(grid, args.objective, meshed)
    if standing := violations(grid, judge(grid, from_file(grid, (), meshed), grid.normally_closed)):
        print(
            f"gridmend: {args.network}: note: {len(standing)} violation(s) with no fault, such as"
            f" {standing[0]}. A plan sheds load for one only if its limit is strict",
            file=sys.stderr,
        )
    gc.freeze()  # A large network is many objects, and looking through them takes a whole budget.
    failures = 0
    for origin, case in cases:
        started = time.perf_counter()
        situation = replace(from_file(grid, case.faults, meshed, case.tripped), ranges=ranges)
        spared_s = 0 if grid.plain else min(_EXPLAINING_SHARE * budget_s, _MOST_EXPLAINING_S)
        left_s = budget_s - spared_s - (time.perf_counter() - started)
        problem = Problem(
            situation, left_s, method=args.method, objective=args.objective, chance=chance
        )
        try:
            plan = _explained_plan(grid, problem)
        except NoPlanError as error:
            failures += 1
            print(f"gridmend: {origin}: no plan: {error}", file=sys.stderr)
            if args.json:
                print(json.dumps({"id": case.id, "error": str(error)}), flush=True)
            continue
        solve_ms = (time.perf_counter() - started) * 1e3
        plan = plan.model_copy(update={"id": case.id, "solve_ms": solve_ms})
        for warning in plan.method.warnings if plan.method else ():
            print(f"gridmend: {origin}: warning: {warning}", file=sys.stderr)
        if plan.worst_case and not plan.worst_case.holds:
            risk = f"{plan.worst_case.limit} in the worst case, as before the plan"
            print(f"gridmend: {origin}: warning: {risk}", file=sys.stderr)
        text = (
            plan.model_dump_json() if args.json else describe(plan, case.faults, grid.load_kw.sum())
        )
        print(text, flush=True)
        if args.plot:
            from gridmend.diagram.plot import plot_plan

            plot_plan(grid, case.faults, plan, args.plot)
    return 1 if failures else 0


def _explained_plan(grid: "Grid", problem: "Problem") -> Plan:
    """With the loads that it leaves dark, and why."""
    from gridmend.checks.shortfall import binding_limits, dark_loads, dark_nodes
    from gridmend.planning.planner import limited, solve

    plan, situation = solve(grid, problem), problem.situation
    end = grid.end_of(plan)
    causes: dict[DarkCause, Mask] = {
        "fault": situation.forbidden,
        **dark_nodes(grid, situation, end),
    }
    limits = binding_limits(limited(grid, problem), situation, plan)
    return plan.model_copy(update={"dark": dark_loads(grid, causes, limits)})


def _read_cases(args: argparse.Namespace) -> Iterator[tuple[str, Case]]:
    if args.cases is None:
        yield "--fault", validate(Case, {"faults": args.fault, "tripped": args.tripped}, "--fault")
        return
    if args.tripped:
        raise InputError('--tripped does not go with --cases: give each case its own "tripped"')
    name = "standard input" if args.cases == "-" else args.cases
    text = read_stream(sys.stdin.buffer, name) if args.cases == "-" else read_text(Path(name))
    if not text.strip():
        raise InputError(f"{name}: there are no cases in it")
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip():
            origin = f"{name}: line {number}"
            yield origin, validate(Case, parse_json(line, origin), origin)
