"""Plan restoration, least loss or load balancing, from the state in the network file."""

import argparse
import json
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import get_args

from pydantic import BaseModel, StrictInt, StrictStr

from gridmend.cli.chance import add_chance_arguments, chance_options
from gridmend.cli.networks import add_network_arguments, is_meshed, load_network, positive
from gridmend.cli.outputs import check_picture
from gridmend.cli.plan_text import describe
from gridmend.cli.ranges import add_range_arguments, read_ranges
from gridmend_contracts import InputError
from gridmend_contracts.elements import Element
from gridmend_contracts.files import naming, parse_json, read_stream, read_text, validate
from gridmend_contracts.plan import (
    MethodName,
    Objective,
    default_budget_s,
)


class Case(BaseModel):
    id: StrictStr | StrictInt = ""
    faults: tuple[Element, ...]


def configure(parser: argparse.ArgumentParser) -> None:
    add_network_arguments(parser)
    parser.add_argument("--plot", type=Path, metavar="FILE", help="before and after: png, svg, pdf")
    faults = parser.add_mutually_exclusive_group()
    faults.add_argument(
        "--fault", action="append", default=[], metavar="ELEMENT", help="such as bus:8; repeatable"
    )
    faults.add_argument("--cases", metavar="FILE", help='JSON lines {"id", "faults"}; - for stdin')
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
    from gridmend.checks.shortfall import binding_limits, dark_loads, dark_nodes
    from gridmend.network.islands import build_island_grid
    from gridmend.network.situation import from_file, locate
    from gridmend.planning.methods import check, load_method
    from gridmend.planning.planner import solve
    from gridmend.planning.problem import Problem
    from gridmend.planning.warmup import warm_up
    from gridmend.planning.zones import NoPlanError

    meshed = is_meshed(args)
    with naming(args.network):
        grid = build_island_grid(network, args.v_min, args.v_max)
        ranges = read_ranges(args, grid)
        check(grid, args.method, args.objective, meshed, ranges is not None, chance)
    for origin, case in cases:
        with naming(origin):
            locate(grid, case.faults)
    if args.plot:
        check_picture(args.plot)
        if len(cases) != 1:
            raise InputError(f"--plot draws one case, and {len(cases)} are given")
    load_method(args.method)
    budget_s = args.budget or default_budget_s(args.method)
    warm_up(network.balanced, args.objective, meshed)
    if standing := violations(grid, judge(grid, from_file(grid, (), meshed), grid.normally_closed)):
        print(
            f"gridmend: {args.network}: note: {len(standing)} violation(s) with no fault, such as"
            f" {standing[0]}. A plan sheds load to mend them, if it must",
            file=sys.stderr,
        )
    failures = 0
    for origin, case in cases:
        started = time.perf_counter()
        situation = replace(from_file(grid, case.faults, meshed), ranges=ranges)
        left_s = budget_s - (time.perf_counter() - started)
        try:
            problem = Problem(
                situation,
                left_s,
                method=args.method,
                objective=args.objective,
                chance=chance,
            )
            plan = solve(grid, problem)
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
        if args.json:
            print(plan.model_dump_json(), flush=True)
        else:
            end = grid.end_of(plan)
            causes = dark_nodes(grid, situation, end)
            limits = binding_limits(grid, situation, end)
            dark = dark_loads(grid, {"fault": situation.forbidden, **causes}, limits)
            print(describe(plan, case.faults, grid.load_kw.sum(), dark), flush=True)
        if args.plot:
            from gridmend.diagram.plot import plot_plan

            plot_plan(grid, case.faults, plan, args.plot)
    return 1 if failures else 0


def _read_cases(args: argparse.Namespace) -> Iterator[tuple[str, Case]]:
    if args.cases is None:
        yield "--fault", validate(Case, {"faults": args.fault}, "--fault")
        return
    name = "standard input" if args.cases == "-" else args.cases
    text = read_stream(sys.stdin.buffer, name) if args.cases == "-" else read_text(Path(name))
    if not text.strip():
        raise InputError(f"{name}: there are no cases in it")
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip():
            origin = f"{name}: line {number}"
            yield origin, validate(Case, parse_json(line, origin), origin)
