"""Validate a network, run its power flow and list its violations."""

import argparse
import json
from typing import TYPE_CHECKING

from gridmend.api.networks import read_network
from gridmend.cli.networks import add_network_arguments, print_notes
from gridmend.cli.plan_text import describe_positions
from gridmend_contracts.files import naming

if TYPE_CHECKING:
    from gridmend.checks.report import FaultCurrents

_LISTED = 20


def configure(parser: argparse.ArgumentParser) -> None:
    add_network_arguments(parser)
    parser.add_argument(
        "--short-circuit", action="store_true", help="add the fault currents at each bus"
    )


def run(args: argparse.Namespace) -> int:
    network = read_network(args.network, overlay=args.overlay)
    from gridmend.api.checking import check

    with naming(args.network):
        report = check(
            network, v_min=args.v_min, v_max=args.v_max, short_circuit=args.short_circuit
        )
    print_notes(args.network, network)
    if args.json:
        # As ASCII, so that it is still JSON in a locale that cannot spell a name.
        print(json.dumps(report.model_dump(mode="json"), separators=(",", ":")))
        return 0
    print(f"{report.buses} buses, {report.switches} switches, {len(report.open)} of them open")
    print(f"load      {report.load_kw:,.1f} kW, {report.served_kw:,.1f} kW of it served")
    if report.loss_kw is not None:
        print(f"loss      {report.loss_kw:z,.2f} kW")
    if live := sorted((v_pu, bus) for bus, v_pu in report.voltages.items() if v_pu):
        ends = (f"{v_pu:.4f} pu at bus {bus}" for v_pu, bus in (live[0], live[-1]))
        print(f"voltage   {' to '.join(ends)}")
    for line in describe_positions(report.taps, report.capacitors, 10):
        print(line)
    if report.dark:
        more = ", ..." if len(report.dark) > _LISTED else ""
        print(f"dark      {len(report.dark)} buses: {', '.join(report.dark[:_LISTED])}{more}")
    print(f"violations: {len(report.violations) or 'none'}")
    for violation in report.violations[:_LISTED]:
        print(f"  {violation}")
    if len(report.violations) > _LISTED:
        print("  ... --json lists them all")
    for doubt in report.doubts:
        print(f"check this: {doubt}")
    for reason in report.skipped.values():
        print(f"skipped   {reason}")
    if report.short_circuit is not None:
        _print_fault_currents(report.short_circuit)
    return 0


def _print_fault_currents(by_bus: "dict[str, FaultCurrents]") -> None:
    width = max(map(len, ("bus", *by_bus)))
    print(f"\n{'bus':{width}}  three-phase A  line-to-ground A")
    for bus, currents in by_bus.items():
        three, one = ("-" if amperes is None else f"{amperes:,.0f}" for _, amperes in currents)
        print(f"{bus:{width}}  {three:>13}  {one:>16}")
