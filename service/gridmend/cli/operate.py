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
from gridmend_contracts import InputError, PlanStatus, Request, ServiceStatus
from gridmend_contracts.files import validate

_PLAN_ID = {"plan_id": "the plan's id, as status shows it"}
# For each command: its help text, and the help of each argument.
COMMANDS: dict[str, tuple[str, dict[str, str]]] = {
    "status": ("Show the service's state and its present plan.", {}),
    "approve": ("Let one exact plan run.", _PLAN_ID),
    "abort": ("Stop one exact plan.", _PLAN_ID),
    "mode": (
        "Change the mode of the site, or of one feeder.",
        {
            "mode": "off, advise or auto; or site, for a feeder to follow the site again",
            "--feeder": "the switch at the feeder's head",
        },
    ),
    "reset": ("Release what is latched.", {"element": "such as switch:7-8; or all; or event"}),
    "confirm": (
        "Record the position in which a crew has left a manual switch.",
        {"switch": "the switch's id", "position": "open or closed"},
    ),
}


def configure(parser: argparse.ArgumentParser, command: str) -> None:
    for name, text in COMMANDS[command][1].items():
        parser.add_argument(name, metavar=name.upper().replace("--FEEDER", "SWITCH"), help=text)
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
    try:
        operator = getpass.getuser()
    except (KeyError, OSError):
        operator = None
    fields = {
        "ts": datetime.now(UTC),
        "request_id": secrets.token_hex(8),
        "action": args.command,
        "operator": operator,
        **_arguments(args),
    }
    return validate(Request, fields, "the request")


def _arguments(args: argparse.Namespace) -> dict[str, str | None]:
    """Returns the fields of the request that the command's arguments give."""
    if args.command == "confirm":
        element = f"switch:{args.switch.removeprefix('switch:')}"
        return {"element": element, "position": args.position.lower()}
    if args.command != "mode":
        return {name: getattr(args, name) for name in COMMANDS[args.command][1]}
    mode, feeder = args.mode.lower(), args.feeder and args.feeder.removeprefix("switch:")
    if mode == "site" and feeder is None:
        raise InputError("the mode site is for one feeder: name it with --feeder")
    return {"mode": None if mode == "site" else mode, "feeder": feeder}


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
            *(f"feeder {head}: mode {mode}" for head, mode in status.feeder_modes.items()),
            *(f"shed: switch:{name}: {why.replace('_', ' ')}" for name, why in status.shed.items()),
            *(f"back-fed: {element}" for element in status.backfed),
            *(f"latched: {element}: {reason}" for element, reason in status.latched.items()),
            *(f"unavailable: {element}: {why}" for element, why in status.unavailable.items()),
            *([f"unavailable: {unlisted} more"] if unlisted else []),
            *(f"violation: {violation}" for violation in status.violations),
            *(describe_progress(plan) if plan else ["no plan"]),
        ):
            print(line)
    return 0 if status.state == "ready" else 1
