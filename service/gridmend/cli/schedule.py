"""Schedule loads, fuel and storage over an outage, from a forecast."""

import argparse
import math
import sys
from pathlib import Path
from typing import get_args

from gridmend.api.networks import read_network
from gridmend.api.options import Case
from gridmend.cli.forecasts import add_forecast_arguments, forecast_options, print_forecast_notes
from gridmend.cli.networks import add_network_arguments, number_or_nan, positive
from gridmend.cli.outputs import check_folder, writing
from gridmend_contracts import InputError
from gridmend_contracts.files import validate
from gridmend_contracts.plan import LimitMode
from gridmend_contracts.schedule import Schedule


def configure(parser: argparse.ArgumentParser) -> None:
    add_network_arguments(parser)
    parser.add_argument(
        "--forecast", type=Path, required=True, metavar="FILE", help="CSV, or OpenDSS load shapes"
    )
    parser.add_argument(
        "--fault", action="append", default=[], metavar="ELEMENT", help="such as bus:8; repeatable"
    )
    parser.add_argument(
        "--tripped", action="append", default=[], metavar="SWITCH", help="opened by protection"
    )
    parser.add_argument(
        "--repair",
        action="append",
        default=[],
        type=_repair,
        metavar="ELEMENT@H",
        help="a faulted element or lost generator is back after H hours; repeatable",
    )
    parser.add_argument(
        "--refuel",
        action="append",
        default=[],
        type=_refuelling,
        metavar="SOURCE@H=KWH",
        help="fuel comes after H hours, such as diesel@12=800; repeatable",
    )
    parser.add_argument("--budget", type=positive, metavar="S", help="default: 10")
    parser.add_argument("--limits", choices=get_args(LimitMode), help="default: as-found")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="a chart, as svg")
    add_forecast_arguments(parser)
    loads = parser.add_argument_group("switching loads")
    loads.add_argument("--max-pickups", type=int, metavar="N", help="of each load in a day")
    margin = parser.add_argument_group("keeping energy for the critical loads, in case")
    for group, flag, metavar, text in (
        (loads, "--least-off", "MIN", "how long a load stays off once it is shed"),
        (loads, "--cold-load-factor", "X", "what a load draws after a pickup, over its forecast"),
        (loads, "--cold-load-time", "S", "how long the cold load lasts; default: 900"),
        (margin, "--less-sun", "X", "the sun is this fraction lower, such as 0.2"),
        (margin, "--more-load", "X", "the critical loads draw this fraction more"),
        (margin, "--overrun", "H", "the outage lasts this many hours longer"),
    ):
        group.add_argument(flag, type=float, metavar=metavar, help=text)


def run(args: argparse.Namespace) -> int:
    network = read_network(args.network, overlay=args.overlay)
    case = validate(Case, {"faults": args.fault, "tripped": args.tripped}, "--fault")
    from gridmend.api.scheduling import ScheduleOptions, schedule_case
    from gridmend.formats.forecast import read_forecast
    from gridmend.planning.zones import NoPlanError

    flags = vars(args) | {"repairs": dict(args.repair), "refuellings": args.refuel}
    given = {name: flags[name] for name in ScheduleOptions.model_fields if flags[name] is not None}
    options = validate(ScheduleOptions, given, "schedule")
    if args.plot:
        check_folder(args.plot)
        if args.plot.suffix.lower() != ".svg":
            raise InputError(f"{args.plot}: the chart's name must end in .svg")
    forecast = read_forecast(args.forecast, network, forecast_options(args))
    print_forecast_notes(args.forecast, forecast.notes)
    try:
        schedule = schedule_case(network, forecast, case, options)
    except NoPlanError as error:
        print(f"gridmend: no schedule: {error}", file=sys.stderr)
        return 1
    for note in schedule.notes:
        print(f"gridmend: note: {note}", file=sys.stderr)
    unit = "load-hours" if network.objective == "weighted_count" else "kWh"
    print(schedule.model_dump_json() if args.json else describe(schedule, unit))
    if args.plot:
        from gridmend.diagram.schedule_chart import schedule_chart

        with writing(args.plot):
            args.plot.write_text(schedule_chart(schedule, network), encoding="utf-8")
    return 0


def describe(schedule: Schedule, unit: str) -> str:
    """Returns a table with a line for each period, and then a summary."""
    periods, hours = schedule.periods, schedule.period_min / 60
    sources = list(dict.fromkeys(name for period in periods for name in period.p_kw))
    stores = list(periods[0].energy_kwh)
    rows = [
        ["start", "loads", "served kW", "of kW"]
        + [f"{name} kW" for name in sources]
        + [f"{name} kWh" for name in stores]
    ]
    rows += [
        [f"{p.start:%m-%d %H:%M}", str(len(p.served)), f"{p.served_kw:,.0f}", f"{p.demand_kw:,.0f}"]
        + [f"{round(p.p_kw[name]):,}" if name in p.p_kw else "off" for name in sources]
        + [f"{p.energy_kwh[name]:,.0f}" for name in stores]
        for p in periods
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    served_kwh = sum(period.served_kw for period in periods) * hours
    demand_kwh = sum(period.demand_kw for period in periods) * hours
    left_h = schedule.critical_h
    lasting = "for as long as needed" if left_h is None else f"for {left_h:,.1f} hours"
    return "\n".join(
        (
            *lines,
            "",
            f"The schedule serves {served_kwh:,.0f} of {demand_kwh:,.0f} kWh.",
            f"The critical loads that a source can reach have supply {lasting}.",
            f"Weighted {unit}: {schedule.objective:,.0f}, which is {schedule.gap:.2%} below the"
            f" bound. Solved in {schedule.solve_ms / 1e3:.2f} s.",
        )
    )


def _repair(text: str) -> tuple[str, float]:
    element, _, hours = text.rpartition("@")
    if not element or not 0 <= number_or_nan(hours) < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not like bus:8@12, with 12 in hours")
    return element, float(hours)


def _refuelling(text: str) -> tuple[str, float, float]:
    source, _, rest = text.rpartition("@")
    hours, _, kwh = rest.partition("=")
    if not (source and 0 <= number_or_nan(hours) < math.inf and 0 < number_or_nan(kwh) < math.inf):
        raise argparse.ArgumentTypeError(f"{text!r} is not like diesel@12=800, in hours and kWh")
    return source.removeprefix("source:"), float(hours), float(kwh)
