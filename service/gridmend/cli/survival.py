"""`study --survival`: how long the critical loads last, for an outage from each hour of a year."""

import argparse
import csv
from dataclasses import replace
from pathlib import Path

from gridmend.cli.forecasts import add_forecast_arguments, forecast_options, print_forecast_notes
from gridmend.cli.networks import positive
from gridmend.cli.outputs import check_folder, writing
from gridmend_contracts import InputError, Network
from gridmend_contracts.files import naming

_LONGEST_H = 90 * 24


def add_survival_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("how long critical loads last, in place of faults").add_argument
    add("--survival", type=Path, metavar="PROFILE", help="a year of loads and PV: CSV or OpenDSS")
    add("--critical-priority", type=positive, metavar="P", help="and above; default: the highest")
    add("--most-hours", type=positive, default=336, metavar="H", help="to follow an outage (336)")
    add_forecast_arguments(parser)


def run_survival(args: argparse.Namespace, network: Network) -> int:
    from gridmend.formats.forecast import read_profile
    from gridmend.network.islands import build_island_grid
    from gridmend.study.survival import study_survival
    from gridmend.study.survival.report import CAUSES, describe, summarise

    if args.most_hours > _LONGEST_H:
        raise InputError(f"--most-hours: the limit is {_LONGEST_H:,}")
    if args.plot:
        raise InputError("--plot: --survival draws no picture; its CSV has every start")
    if args.csv.resolve() == args.survival.resolve():
        raise InputError(f"{args.csv}: the results would overwrite the profile; give --csv")
    check_folder(args.csv)
    options = replace(forecast_options(args), period_min=args.period_min or 60)
    profile = read_profile(args.survival, network, options)
    print_forecast_notes(args.survival, profile.notes)
    with naming(args.network):
        grid = build_island_grid(network, args.v_min, args.v_max, args.limits, args.brief_v_max)
        survival = study_survival(grid, profile, args.critical_priority, args.most_hours)
    print_forecast_notes(Path(args.network), survival.notes)
    with writing(args.csv), args.csv.open("w", newline="", encoding="utf-8-sig") as file:
        table = csv.writer(file)
        table.writerow(("start", "hours", "cause"))
        for start, hours, cause in zip(
            survival.starts, survival.hours, survival.causes, strict=True
        ):
            table.writerow((start.isoformat(), f"{hours:g}", CAUSES[cause]))
    report = summarise(survival)
    if args.json:
        print(report.model_dump_json())
    else:
        print(*describe(report), f"\nwritten to {args.csv}", sep="\n")
    return 0
