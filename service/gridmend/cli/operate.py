"""The operator's commands, which reach a running service through the broker."""

import argparse
import asyncio
import getpass
import secrets
import sys
from datetime import UTC, datetime

from gridmend.cli.plan_text import describe_progress
from gridmend.cli.settings import add_settings, read_settings
from gridmend.runtime.config import Connection
from gridmend_contracts import PlanStatus, Request, ServiceStatus
from gridmend_contracts.files import validate

# For each command: its help text, and its argument's field in the request with that argument's
# help.
COMMANDS = {
    "status": ("Show the service's state and its present plan.", None),
    "approve": ("Let one exact plan run.", ("plan_id", "the plan's id, as status shows it")),
    "abort": ("Stop one exact plan.", ("plan_id", "the plan's id, as status shows it")),
    "mode": ("Change the mode.", ("mode", "off, advise or auto")),
    "reset": ("Release what is latched.", ("element", "such as switch:7-8; or all; or event")),
}


def configure(parser: argparse.ArgumentParser, command: str) -> None:
    if argument := COMMANDS[command][1]:
        parser.add_argument(argument[0], metavar=argument[0].upper(), help=argument[1])
    parser.add_argument("--json", action="store_true", help="output for programs")
    add_settings(parser, Connection)


def run(args: argparse.Namespace) -> int:
    from gridmend.runtime.broker.operator_client import UnreachableError, ask, look

    connection = read_settings(args, Connection)
    try:
        if args.command == "status":
            return _show(*asyncio.run(look(connection)), args.json)
        reply = asyncio.run(ask(connection, _request(args)))
    except UnreachableError as error:
        print(f"gridmend: {connection.broker}: {error}", file=sys.stderr)
        return 1
    text = reply.reason if reply.accepted else f"refused: {reply.reason}"
    print(reply.model_dump_json() if args.json else text)
    return 0 if reply.accepted else 1


def _request(args: argparse.Namespace) -> Request:
    argument = COMMANDS[args.command][1]
    assert argument is not None
    try:
        operator = getpass.getuser()
    except (KeyError, OSError):
        operator = None
    value = getattr(args, argument[0])
    fields = {
        "ts": datetime.now(UTC),
        "request_id": secrets.token_hex(8),
        "action": args.command,
        "operator": operator,
        argument[0]: value.lower() if args.command == "mode" else value,
    }
    return validate(Request, fields, "the request")


def _show(status: ServiceStatus, plan: PlanStatus | None, as_json: bool) -> int:
    """Prints the service's status and plan. Returns 0 only if the service is ready."""
    if as_json:
        shown = plan.model_dump_json() if plan else "null"
        print(f'{{"status":{status.model_dump_json()},"plan":{shown}}}')
    else:
        unlisted = status.unavailable_count - len(status.unavailable)
        print(f"{status.state}, mode {status.mode}, epoch {status.epoch}")
        for line in (
            *(f"problem: {problem}" for problem in status.problems),
            *(f"latched: {element}: {reason}" for element, reason in status.latched.items()),
            *(f"unavailable: {element}: {why}" for element, why in status.unavailable.items()),
            *([f"unavailable: {unlisted} more"] if unlisted else []),
            *(f"violation: {violation}" for violation in status.violations),
            *(describe_progress(plan) if plan else ["no plan"]),
        ):
            print(line)
    return 0 if status.state == "ready" else 1
