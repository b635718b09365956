"""Check the settings, the broker, the clocks and the devices, and change nothing."""

import argparse
import json

from gridmend.cli import serve
from gridmend.cli.networks import positive
from gridmend.cli.settings import read_settings
from gridmend.runtime.config import Config
from gridmend.runtime.doctor.findings import Finding

_LISTED = 10


def configure(parser: argparse.ArgumentParser) -> None:
    serve.configure(parser)
    parser.add_argument(
        "--listen", type=positive, default=9.0, metavar="S", help="seconds to hear the field (9)"
    )
    parser.add_argument("--json", action="store_true", help="output for programs")


def run(args: argparse.Namespace) -> int:
    findings = _examine(read_settings(args, Config), args.listen)
    failed, warned = (sum(f.level == level for f in findings) for level in ("fail", "warn"))
    if args.json:
        print(json.dumps({"ok": not failed, "findings": [f._asdict() for f in findings]}))
    else:
        for finding in findings:
            _show(finding)
        print(f"failed: {failed}, warnings: {warned}")
    return int(failed > 0)


def _examine(config: Config, listen_s: float) -> list[Finding]:
    """Runs all the checks. Those of the devices need the broker to pass on their messages."""
    import asyncio

    from gridmend.runtime.broker.client import connector
    from gridmend.runtime.doctor import broker, local
    from gridmend.runtime.doctor.survey import Survey

    connect, (grid, adapters) = connector(config), serve.load_site(config)
    survey = Survey(config, grid, adapters)
    extras, state = [*local.check_extras(adapters)], [*local.check_state(config, grid)]
    findings = [*local.check_settings(config), *local.check_model(config, grid)]
    findings += [*survey.check_mappings(), *extras, *state]
    access, heard_all = asyncio.run(broker.visit(config, connect, survey, listen_s))
    findings += access
    if heard_all:
        kept = local.remembered(config) if state[0].level == "ok" else None
        findings += survey.diagnose(kept)
    return findings


def _show(finding: Finding) -> None:
    lines = [finding.text, *(f"  {item}" for item in finding.items[:_LISTED])]
    lines += ["  ... --json lists them all"] if len(finding.items) > _LISTED else []
    lines += [f"to do: {finding.advice}"] if finding.advice else []
    for at, line in enumerate(lines):
        # Names from the field may hold control characters, which must not reach the terminal.
        text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)
        print(f"{'' if at else finding.level:<6}{'' if at else finding.check:<10}{text}")
