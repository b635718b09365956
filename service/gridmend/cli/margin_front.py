"""Traces the trade-off between load served and line margin, for `gridmend pareto`.

The margin is the spare capacity in kW that every rated branch keeps.
"""

import argparse
import sys
from dataclasses import replace
from functools import partial
from typing import Any

from tqdm import tqdm

from gridmend.api.options import Case
from gridmend.cli.fronts import FrontReport
from gridmend.network.islands import build_island_grid
from gridmend.network.ranges import ranges_of
from gridmend.network.situation import from_file
from gridmend.planning.methods.chance.front import OBJECTIVES, trace_front
from gridmend.planning.methods.chance.rules import check, require_ratings
from gridmend.planning.methods.chance.study import Candidate, Study
from gridmend.planning.methods.chance.trial import failure_rate
from gridmend.planning.planner import limited
from gridmend.planning.problem import Problem
from gridmend.planning.warmup import warm_up_for
from gridmend.planning.zones import NoPlanError
from gridmend_contracts import InputError, Network
from gridmend_contracts.files import validate

_POINT_S = 60.0
_AC_SAMPLES = 200
_COLUMNS = {"served_kw": ",.2f", "ac_margin": ",.2f", "ac_failures": ".1%"}


def trace(network: Network, args: argparse.Namespace) -> FrontReport:
    def warn(text: str) -> None:
        print(f"gridmend: {args.network}: {text}", file=sys.stderr)

    options = args.chance
    faults = validate(Case, {"faults": args.fault}, "--fault").faults
    grid = build_island_grid(network, args.v_min, args.v_max)
    require_ratings(grid)
    check(grid, options)
    ranges = ranges_of(grid, args.load_range, args.generation_range)
    situation = replace(from_file(grid, faults), ranges=ranges)
    problem = Problem(situation, _POINT_S, method="chance", chance=options)
    warm_up_for(grid)
    try:
        progress = partial(tqdm, unit="point", leave=False, disable=None)
        study, points = trace_front(limited(grid, problem), problem, args.points, progress)
    except NoPlanError as error:
        raise InputError(str(error)) from None
    worst = study.transport.worst
    if not study.transport.is_rated:
        raise InputError("no branch with a rating can be supplied, so there is no margin")
    if worst.epsilon > options.epsilon:
        warn(f"{worst.samples:,} samples assure an epsilon of only {worst.epsilon:.3g}")
    if len(points) == 1 and not options.shed_for_margin:
        warn("no curtailment or switching gains margin; --shed-for-margin lets loads be dropped")
    return FrontReport(
        name=network.name or args.network,
        objectives=[OBJECTIVES[name] for name in args.objectives],
        points=[_fields(study, point) for point in points],
        weights=args.weights,
        columns=_COLUMNS,
        extras={"samples": worst.samples, "epsilon": worst.epsilon},
    )


def _fields(study: Study, point: Candidate) -> dict[str, Any]:
    closed, set_points_kw = point.end.closed, point.settled.set_points_kw
    test = study.test._replace(passes=_AC_SAMPLES)
    return {
        **dict(zip(OBJECTIVES, point.figures, strict=True)),
        "served_kw": float(study.served_kw(point).sum()),
        "ac_margin": study.ac_margin_kw(point),
        "ac_failures": failure_rate(study.transport, closed, set_points_kw, test),
        "open": study.grid.open_switches(closed | study.grid.starts),
        "curtailed": set_points_kw,
    }
