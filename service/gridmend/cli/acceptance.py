"""Run a factory acceptance test on a network, in virtual time. Exits 1 if any case fails."""

import argparse
import sys
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

import pydantic

from gridmend.api.networks import read_network
from gridmend.cli.networks import add_overlay_argument, print_notes
from gridmend.cli.outputs import check_folder, writing
from gridmend.cli.settings import read_settings
from gridmend.control.policy import Policy
from gridmend_contracts import InputError
from gridmend_contracts.files import naming

if TYPE_CHECKING:
    from gridmend_sim.acceptance.script import Case

EXAMPLE_NETWORK, EXAMPLE_OVERLAY = "baran-wu-33", "acceptance-overlay.json"
# The test is of what the service does by itself, whatever modes the site has today.
_UNDER_TEST = {"mode": "auto", "feeder_modes": ()}


class _Settings(Policy):
    """The settings of `gridmend serve` that bear on the test."""

    network: str | None = pydantic.Field(None, min_length=1)
    overlay: Path | None = None


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "network",
        nargs="?",
        help="a file or a bundled name; default: the configuration's, or else an example that has"
        " the data for every case",
    )
    add_overlay_argument(parser)
    parser.add_argument("--config", metavar="FILE", help="the service's settings, as for serve")
    parser.add_argument(
        "--case",
        action="append",
        metavar="NAME",
        help="run only this case, and show its checks and timeline; may be repeated",
    )
    parser.add_argument(
        "--assume",
        action="store_true",
        help="run a case that lacks data with assumed data, which the report states",
    )
    parser.add_argument("--report", type=Path, metavar="FILE", help="write a printable .html page")
    parser.add_argument(
        "--scenarios", type=Path, metavar="DIR", help="write each case as a scenario file"
    )
    parser.add_argument("--json", action="store_true", help="output for programs")


def run(args: argparse.Namespace) -> int:
    from gridmend.cli.under_test import subject_of
    from gridmend_sim.acceptance import report
    from gridmend_sim.acceptance.runner import run_cases
    from gridmend_sim.acceptance.scenario_files import scenario_files

    cases, settings = _chosen(args.case), read_settings(args, _Settings)
    _check_outputs(args.report, args.scenarios)
    name, overlay = _site(settings)
    network = read_network(name, overlay=overlay)
    print_notes(name, network)
    policy = Policy(**settings.model_dump(include=set(Policy.model_fields)) | _UNDER_TEST)
    results = []
    with naming(name):
        for result in run_cases(subject_of(network, policy), cases, args.assume):
            results.append(result)
            lines = report.as_text(result, in_full=bool(args.case) and not args.json)
            print(*lines, sep="\n", file=sys.stderr if args.json else sys.stdout, flush=True)
    facts = _facts(name, overlay, policy)
    print(report.as_json(facts, results) if args.json else report.tally(results))
    files = {args.report: report.as_html(facts, results)} if args.report else {}
    if args.scenarios:
        files |= {args.scenarios / file: text for file, text in scenario_files(network, results)}
    for path, text in files.items():
        with writing(path):
            path.parent.mkdir(exist_ok=True)
            path.write_text(text, "utf-8", errors="backslashreplace")
    return any(result.verdict == "fail" for result in results)


def _chosen(names: list[str] | None) -> list["Case"]:
    from gridmend_sim.acceptance.cases import CASES

    known = {case.name: case for case in CASES}
    for name in names or ():
        if name not in known:
            raise InputError(f"--case: there is no case {name!r} ({', '.join(known)})")
    return [known[name] for name in dict.fromkeys(names or known)]


def _check_outputs(page: Path | None, folder: Path | None) -> None:
    for path in filter(None, (page, folder)):
        check_folder(path)
    if page and page.suffix.lower() != ".html":
        raise InputError(f"{page}: a report's name must end in .html")
    if folder and folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: --scenarios needs a new or empty folder")


def _site(settings: _Settings) -> tuple[str, Path | None]:
    """Returns the network and the overlay to test, which are the example's if none is named."""
    from gridmend_sim.scenarios import scenario_path

    if settings.network:
        return settings.network, settings.overlay
    print(f"No network is named, so this tests the example, {EXAMPLE_NETWORK}.", file=sys.stderr)
    return EXAMPLE_NETWORK, settings.overlay or scenario_path("one-fault").with_name(
        EXAMPLE_OVERLAY
    )


def _facts(name: str, overlay: Path | None, policy: Policy) -> dict[str, str]:
    changed = policy.model_dump(exclude_defaults=True, exclude=set(_UNDER_TEST))
    return {
        "Network": name,
        "Overlay": overlay.name if overlay else "none",
        "Settings": ", ".join(f"{key} = {x}" for key, x in changed.items()) or "the defaults",
        "Version": f"gridmend {version('gridmend')}",
        "Date": f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
    }
