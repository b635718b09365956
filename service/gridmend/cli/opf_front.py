"""Traces the trade-off between cost, loss and emission, for `gridmend pareto`."""

import argparse
import cmath
import math
import sys
from collections import Counter
from collections.abc import Mapping
from functools import partial
from typing import Any

from tqdm import tqdm

from gridmend.cli.fronts import FrontReport
from gridmend.dispatch.opf.costs import DispatchError, listed
from gridmend.dispatch.opf.front import OBJECTIVES, trace_front
from gridmend.dispatch.opf.model import Name
from gridmend.dispatch.opf.optimum import Point, PowerFlowOptimiser
from gridmend.dispatch.opf.system import build_system
from gridmend_contracts import InputError, Network

_COLUMNS = {"bound": ",.2f", "gap": ".4%", "rank_ratio": ".0e", "exact": ""}


def trace(network: Network, args: argparse.Namespace) -> FrontReport:
    def warn(text: str) -> None:
        print(f"gridmend: {args.network}: {text}", file=sys.stderr)

    system = build_system(network, args.v_min, args.v_max)
    if system.dark:
        warn(f"left out, as no source reaches them: buses {listed(system.dark)}")
    try:
        optimiser = PowerFlowOptimiser(system, args.objectives)
        front = trace_front(
            optimiser, args.points, partial(tqdm, unit="point", leave=False, disable=None)
        )
    except DispatchError as error:
        raise InputError(str(error)) from None
    for reason, count in Counter(front.failures).items():
        warn(f"{count} point(s) left out: {reason}")
    if gaps := [point.gap for point in front.points if not point.exact]:
        warn(
            f"the relaxation is not exact at {len(gaps)} of {len(front.points)} points. They hold"
            f" in AC all the same, and are within {max(gaps):.4%} of their bounds"
        )
    return FrontReport(
        name=network.name or args.network,
        objectives=[OBJECTIVES[name] for name in args.objectives],
        points=[_fields(point) for point in front.points],
        weights=args.weights,
        columns=_COLUMNS,
        extras={
            "payoff": _keyed({name: _keyed(row) for name, row in front.payoff.items()}),
            "solver": optimiser.solver,
            "dark": system.dark,
            "failures": front.failures,
        },
    )


def _keyed(by_name: Mapping[Name, Any]) -> dict[str, Any]:
    return {OBJECTIVES[name].key: value for name, value in by_name.items()}


def _fields(point: Point) -> dict[str, Any]:
    return {
        **_keyed(point.values),
        **{key: getattr(point, key) for key in _COLUMNS},
        "p_kw": {source: kva.real for source, kva in point.outputs_kva.items()},
        "q_kvar": {source: kva.imag for source, kva in point.outputs_kva.items()},
        "taps": point.taps,
        "compensators_kvar": point.compensators_kvar,
        "voltages": {bus: abs(v) for bus, v in point.voltages.items()},
        "angles_deg": {bus: math.degrees(cmath.phase(v)) for bus, v in point.voltages.items()},
        "prices": point.prices,
    }
