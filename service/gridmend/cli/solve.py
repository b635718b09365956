"""Plan the restoration after faults, starting from the state in the network file."""

import argparse
import json
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from pydantic import BaseModel, StrictInt, StrictStr

from gridmend.cli.networks import add_network_arguments, load_network, positive
from gridmend_contracts import InputError, Plan
from gridmend_contracts.elements import Element
from gridmend_contracts.files import naming, parse_json, read_stream, read_text, validate
from gridmend_contracts.plan import Island


class Case(BaseModel):
    id: StrictStr | StrictInt = ""
    faults: tuple[Element, ...]


def configure(parser: argparse.ArgumentParser) -> None:
    add_network_arguments(parser)
    faults = parser.add_mutually_exclusive_group()
    faults.add_argument(
        "--fault", action="append", default=[], metavar="ELEMENT", help="such as bus:8; repeatable"
    )
    faults.add_argument("--cases", metavar="FILE", help='JSON lines {"id", "faults"}; - for stdin')
    parser.add_argument("--budget", type=positive, default=1.0, metavar="S", help="default: 1")
    parser.add_argument("--objective", choices=["restore"], default="restore")
    parser.add_argument("--topology", choices=["radial"], default="radial")
    parser.add_argument("--method", choices=["auto"], default="auto")


def run(args: argparse.Namespace) -> int:
    network = load_network(args.network, overlay=args.overlay)
    cases = list(_read_cases(args))
    from gridmend.grid.islands import build_island_grid
    from gridmend.grid.situation import from_file, locate
    from gridmend.planning.planner import solve
    from gridmend.planning.problem import Problem
    from gridmend.planning.warmup import warm_up
    from gridmend.planning.zones import NoPlanError

    with naming(args.network):
        grid = build_island_grid(network, args.v_min, args.v_max)
    for origin, case in cases:
        with naming(origin):
            locate(grid, case.faults)
    warm_up(network.balanced)
    failures = 0
    for origin, case in cases:
        started = time.perf_counter()
        situation = from_file(grid, case.faults)
        try:
            plan = solve(grid, Problem(situation, args.budget - (time.perf_counter() - started)))
        except NoPlanError as error:
            failures += 1
            print(f"gridmend: {origin}: no plan: {error}", file=sys.stderr)
            if args.json:
                print(json.dumps({"id": case.id, "error": str(error)}), flush=True)
            continue
        solve_ms = (time.perf_counter() - started) * 1e3
        plan = plan.model_copy(update={"id": case.id, "solve_ms": solve_ms})
        text = plan.model_dump_json() if args.json else _describe(case, plan, grid.load_kw.sum())
        print(text, flush=True)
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


def _describe_island(island: Island) -> str:
    outputs = ", ".join(f"{name} {out.p_kw:,.1f} kW" for name, out in island.outputs.items())
    return f"island     formed by {island.reference} after step {island.after_steps}: {outputs}"


def _describe(case: Case, plan: Plan, load_kw: float) -> str:
    title = f"case {case.id}, " if case.id != "" else ""
    proof = "proven optimal" if plan.proven else f"no plan exceeds {plan.bound:,.1f}"
    return "\n".join(
        [
            f"{title}faults: {', '.join(case.faults) or 'none'}",
            *(f"{at:4}. {step.action:5} {step.switch}" for at, step in enumerate(plan.steps, 1)),
            *map(_describe_island, plan.islands),
            f"served     {plan.served_kw:,.1f} of {load_kw:,.1f} kW",
            f"operations {plan.operations}",
            f"objective  {plan.objective:,.1f} ({proof})",
            f"loss       {plan.loss_kw:,.2f} kW",
            *(f"remains    {violation}" for violation in plan.violations),
            f"solved in  {plan.solve_ms:.1f} ms",
        ]
    )
