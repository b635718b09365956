"""Plan every set of up to k faults offline, find the zones that stay dark, and predict SAIDI."""

import argparse
import csv
import importlib.util
import itertools
import json
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, get_args

from gridmend.api.networks import read_network
from gridmend.api.options import Topology
from gridmend.cli.chance import add_chance_arguments, chance_options
from gridmend.cli.networks import (
    add_limit_arguments,
    add_network_arguments,
    count,
    positive,
    solve_options,
)
from gridmend.cli.outputs import check_folder, check_picture, writing
from gridmend.cli.ranges import add_range_arguments
from gridmend.cli.survival import add_survival_arguments, run_survival
from gridmend_contracts import InputError
from gridmend_contracts.files import naming
from gridmend_contracts.plan import MethodName

if TYPE_CHECKING:
    from gridmend.network.model import Grid
    from gridmend.study.reliability import Reliability
    from gridmend.study.scan import Result

_COLUMNS = (
    *("served_kw", "faulted_kw", "cut_off_kw", "limited_kw"),
    *("operations", "objective", "bound", "proven"),
)

_TRIALS = ("success_rate", "success_low", "success_high", "mean_restored_kw")


def configure(parser: argparse.ArgumentParser) -> None:
    add_network_arguments(parser)
    add_limit_arguments(parser)
    add = parser.add_argument
    add("--most-faults", type=count, default=1, metavar="K", help="the most faults at once (1)")
    add("--places", choices=["all", "zones", "branches"], default="all", help="what is faulted")
    add("--most-cases", type=count, metavar="N", help="draw at most N cases of each size")
    add("--seed", type=_seed, default=0, help="for all that is drawn")
    add("--samples", type=count, metavar="N", help="try each plan on N draws from the ranges")
    add("--deterministic", action="store_true", help="plan for nominal demand, despite the ranges")
    add("--budget", type=positive, metavar="S", help="for a case: 1, or 60 with a --method")
    add("--method", choices=get_args(MethodName), default="auto")
    add("--topology", choices=get_args(Topology), help="default: radial, or meshed for qc")
    add("--csv", type=Path, default=Path("study.csv"), metavar="FILE", help="default: study.csv")
    add("--plot", type=Path, metavar="FILE", help="PNG, SVG or PDF; default: beside the CSV")
    add = parser.add_argument_group(
        "SAIDI and SAIFI, where branches have faults_per_year"
    ).add_argument
    add("--remote-min", type=positive, default=1.0, metavar="MIN", help="to switch remotely (1)")
    add("--crew-min", type=positive, default=60.0, metavar="MIN", help="for crews to switch (60)")
    add("--repair-h", type=positive, default=4.0, metavar="H", help="if a branch has none (4)")
    add("--rank", type=count, default=5, metavar="N", help="switches to list for automation (5)")
    add_range_arguments(parser)
    add_chance_arguments(parser, "seed", "samples")
    add_survival_arguments(parser)
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--jobs", type=count, metavar="N", help="processes; default: one a core")
    where.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster to run on")


def run(args: argparse.Namespace) -> int:
    network = read_network(args.network, overlay=args.overlay)
    if args.survival:
        return run_survival(args, network)
    from tqdm import tqdm

    from gridmend.network.islands import build_island_grid
    from gridmend.network.ranges import ranges_of
    from gridmend.planning.methods.registry import check
    from gridmend.study import reliability
    from gridmend.study.cases import list_cases
    from gridmend.study.scan import StudySettings
    from gridmend.study.summary import Summary, describe, draw_chart
    from gridmend.study.workers import LostWorkersError, run_study

    own = argparse.Namespace(**vars(args) | {"seed": None, "samples": None})
    chance = chance_options(own, args.method == "chance", "--method chance")
    chance = chance.model_copy(update={"seed": args.seed})
    if args.deterministic and args.method == "chance":
        raise InputError("--deterministic: the method chance always plans with the ranges")
    if args.remote_min > args.crew_min:
        raise InputError("--remote-min: this may not be longer than --crew-min")
    options = solve_options(args, chance)
    meshed = options.is_meshed
    ranges = args.load_range, args.generation_range, args.uncertainty_budget
    with naming(args.network):
        grid = build_island_grid(network, args.v_min, args.v_max, args.limits, args.brief_v_max)
        ranged = ranges_of(grid, *ranges) is not None
        check(grid, args.method, "restore", meshed, ranged and not args.deterministic, chance)
        if args.samples and not ranged:
            raise InputError("--samples: nothing is uncertain; give --load-range, for one")
        cases = list_cases(grid, args.most_faults, args.places, args.most_cases, args.seed)
    check_folder(args.csv)
    chart = _chart_path(args)
    text = network.model_dump_json(exclude_defaults=True)
    settings = StudySettings(
        *(text, grid.limit_settings, args.method, meshed, options.budget_s),
        ranges=ranges,
        robust=not args.deterministic,
        chance=chance,
        samples=args.samples or 0,
        seed=args.seed,
    )
    results = run_study(settings, cases, args.jobs or os.cpu_count() or 1, args.scheduler)
    summary, status = Summary(), 0
    # Wait for the first result, so that an earlier CSV is not overwritten if the workers fail to
    # start.
    try:
        results = itertools.chain([next(results)], results)
    except LostWorkersError as error:
        print(f"gridmend: {error}", file=sys.stderr)
        return 1
    with writing(args.csv), args.csv.open("w", newline="", encoding="utf-8-sig") as file:
        table = csv.writer(file)
        table.writerow(
            ("faults", *_COLUMNS, "cut_off", "limited", "error", *_TRIALS * bool(args.samples))
        )
        try:
            for result in tqdm(results, total=len(cases), unit="case", leave=False, disable=None):
                summary.add(result)
                table.writerow(_row(result))
        except LostWorkersError as error:
            print(f"gridmend: {error}; {summary.cases} cases were done", file=sys.stderr)
            status = 1
    if chart:
        with writing(chart):
            draw_chart(summary, network.name or Path(args.network).name, chart)
    indices = _reliability(args, grid, options.budget_s if args.method == "auto" else 1.0)
    if args.json:
        files = {"csv": str(args.csv), "plot": chart and str(chart)}
        print(json.dumps(vars(summary) | files | {"reliability": indices and indices.model_dump()}))
    else:
        print(*describe(summary, grid.load_kw.sum()), *reliability.describe(indices), sep="\n")
        print(f"written to {args.csv}{f' and {chart}' if chart else ''}")
    return status


def _reliability(args: argparse.Namespace, grid: "Grid", budget_s: float) -> "Reliability | None":
    from tqdm import tqdm

    from gridmend.study import automation, outages, reliability

    if not (failures := outages.list_failures(grid, args.repair_h)):
        return None
    shown = tqdm(failures, unit="outage", leave=False, disable=None)
    played = [outages.play_out(grid, failure, budget_s) for failure in shown]
    times = reliability.Times(args.remote_min, args.crew_min)
    ranking = automation.rank(grid, played, times, budget_s, args.rank)
    return reliability.assess(grid, played, times, ranking)


def _chart_path(args: argparse.Namespace) -> Path | None:
    if args.plot is None and importlib.util.find_spec("matplotlib") is None:
        print("gridmend: note: the chart needs the extra gridmend[plots]", file=sys.stderr)
        return None
    chart: Path = args.plot or args.csv.with_suffix(".png")
    check_picture(chart)
    if chart == args.csv:
        raise InputError(f"{chart}: the CSV and the chart need a name each")
    return chart


def _row(result: "Result") -> list[object]:
    """Returns the CSV row for one case.

    No cell needs escaping against spreadsheet formulas, because all text starts with an element's
    kind or with gridmend's own words.
    """
    figures = [getattr(result, name) for name in _COLUMNS]
    figures = [round(cell, 3) if isinstance(cell, float) else cell for cell in figures]
    zones = " ".join(result.cut_off), " ".join(result.limited)
    blanks = [""] * len(figures)
    row = [" ".join(result.faults), *(blanks if result.error else figures), *zones, result.error]
    if trials := result.trials:
        rates = trials.successes / trials.samples, *trials.interval
        row += [*(round(rate, 5) for rate in rates), round(trials.restored_kw, 3)]
    return row


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 up")
    return int(text)
