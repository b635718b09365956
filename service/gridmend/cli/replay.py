"""Reproduce the service's decisions from its journal. Exits 1 where they differ."""

import argparse
import json
from datetime import UTC, datetime

from gridmend.cli.settings import add_settings, read_settings
from gridmend.runtime.config import Storage


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="output for programs")
    add_settings(parser, Storage)


def run(args: argparse.Namespace) -> int:
    from gridmend.runtime.journal.replay import replay
    from gridmend.runtime.journal.store import read_journal

    with read_journal(read_settings(args, Storage).state_dir) as journal:
        result = replay(journal)
    commands = [json.loads(entry.body) for entry in result.commands]
    if args.json:
        print(json.dumps(vars(result) | {"commands": commands}))
        return bool(result.differences)
    for entry, command in zip(result.commands, commands, strict=True):
        when, body = datetime.fromtimestamp(entry.unix_s, UTC), command["body"]
        action = body.get("action") or body.get("role") or "limit"
        print(f"{when:%F %T} {action:5} {command['device']} (plan {body['plan_id']})")
    for difference in result.differences:
        print(f"differs in {difference}")
    print(
        f"{result.inputs} inputs replayed; {result.decisions} decisions reproduced, "
        f"{len(commands)} of them commands; {len(result.differences) or 'no'} differences"
    )
    return bool(result.differences)
