"""Plan restoration, least loss or load balancing, from the state in the network file."""

import argparse
import gc
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import get_args

from gridmend.api.networks import read_network
from gridmend.api.options import Case, Topology
from gridmend.cli.chance import add_chance_arguments, chance_options
from gridmend.cli.networks import (
    add_limit_arguments,
    add_network_arguments,
    positive,
    solve_options,
)
from gridmend.cli.outputs import check_picture
from gridmend.cli.plan_text import describe
from gridmend.cli.ranges import add_range_arguments
from gridmend_contracts import InputError
from gridmend_contracts.files import naming, parse_json, read_stream, read_text, validate
from gridmend_contracts.plan import (
    MethodName,
    Objective,
)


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
    parser.add_argument(
        "--crews", action="store_true", help="add a second stage, with the manual switches"
    )
    parser.add_argument("--sheet", type=Path, metavar="FILE", help="switching order: html or csv")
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
        "--topology", choices=get_args(Topology), help="default: radial, or meshed for qc"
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
    network = read_network(args.network, overlay=args.overlay)
    cases = list(_read_cases(args))
    options = solve_options(args, chance_options(args, args.method == "chance", "--method chance"))
    from gridmend.api.solving import set_up, situation_of, solve_case, warm_up
    from gridmend.checks.checker import judge, violations
    from gridmend.cli.sheet import check_sheet, write_sheet
    from gridmend.network.situation import from_file
    from gridmend.planning.timeline import all_steps
    from gridmend.planning.zones import NoPlanError

    with naming(args.network):
        setup = set_up(network, options)
    grid = setup.grid
    for origin, case in cases:
        with naming(origin):
            from_file(grid, case.faults)
        with naming("--tripped" if args.cases is None else f"{origin}: tripped"):
            from_file(grid, tripped=case.tripped)
    if args.plot:
        check_picture(args.plot)
        if len(cases) != 1:
            raise InputError(f"--plot draws one case, and {len(cases)} are given")
    if args.sheet:
        check_sheet(args.sheet, len(cases))
    warm_up(setup)
    normal = from_file(grid, (), options.is_meshed)
    if as_found := violations(grid, judge(grid, normal, grid.normally_closed)):
        print(
            f"gridmend: {args.network}: note: {len(as_found)} violation(s) with no fault, such as"
            f" {as_found[0]}. A plan sheds load for one only if its limit is strict",
            file=sys.stderr,
        )
    # A large network is many objects, and one pass of the garbage collector over them could use up
    # a case's whole budget.
    gc.freeze()
    failures = 0
    for origin, case in cases:
        try:
            plan = solve_case(setup, case)
        except NoPlanError as error:
            failures += 1
            print(f"gridmend: {origin}: no plan: {error}", file=sys.stderr)
            if args.json:
                print(json.dumps({"id": case.id, "error": str(error)}), flush=True)
            continue
        for warning in plan.method.warnings if plan.method else ():
            print(f"gridmend: {origin}: warning: {warning}", file=sys.stderr)
        if plan.worst_case and not plan.worst_case.holds:
            risk = f"{plan.worst_case.limit} in the worst case, as before the plan"
            print(f"gridmend: {origin}: warning: {risk}", file=sys.stderr)
        if args.sheet:
            write_sheet(args.sheet, network.name or Path(args.network).name, setup, case, plan)
        if args.json:
            print(plan.model_dump_json(), flush=True)
        else:
            steps = all_steps(grid, situation_of(setup, case), plan)
            print(describe(plan, steps, case.faults, grid.load_kw.sum()), flush=True)
        if args.plot:
            from gridmend.diagram.plot import plot_plan

            plot_plan(grid, case.faults, plan, args.plot)
    return 1 if failures else 0


def _read_cases(args: argparse.Namespace) -> Iterator[tuple[str, Case]]:
    """Yields each case to solve, after the place that it came from, for use in messages."""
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
