"""Tell an incident's story from the journal."""

import argparse
from typing import TYPE_CHECKING

from gridmend.cli.plan_text import describe_progress
from gridmend.cli.settings import add_settings, read_settings
from gridmend.runtime.config import Storage
from gridmend_contracts import InputError

if TYPE_CHECKING:
    from gridmend.runtime.journal.story import Story


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("event", nargs="?", metavar="EVENT", help="its id; the latest by default")
    parser.add_argument("--list", action="store_true", help="one line for each event")
    parser.add_argument("--json", action="store_true", help="output for programs")
    add_settings(parser, Storage)


def run(args: argparse.Namespace) -> int:
    from gridmend.runtime.journal.store import read_journal
    from gridmend.runtime.journal.story import extend, tell

    folder = read_settings(args, Storage).state_dir
    with read_journal(folder) as journal:
        stories = tell(journal.story(args.event))
        if stories and not stories[-1].ended:
            extend(stories[-1], journal.last_unix_s())
    if args.event and not stories:
        raise InputError(f"{folder}: the journal has no event {args.event!r}; --list shows them")
    if not stories and not args.json:
        print("The journal has no events.")
    for story in stories if args.list else stories[-1:]:
        if args.json:
            print(story.model_dump_json())
        else:
            print(_summary(story) if args.list else "\n".join(_in_full(story)))
    return 0


def _summary(story: "Story") -> str:
    return (
        f"event {story.event_id}: began {story.began:%Y-%m-%d %H:%M:%S} UTC, "
        f"{'lasted' if story.ended else 'still open after'} {story.duration_s:,.1f} s, "
        f"{story.operations} operations, {story.unserved_kwh:,.3f} kWh not served"
    ) + (f", {story.with_scheme.cmi:,.1f} CMI" if story.with_scheme else "")


def _customers(story: "Story") -> list[str]:
    return [
        f"{title + ' the scheme:':19} {impact.interrupted:,} customers interrupted,"
        f" {impact.sustained:,} of them for over 5 min; {impact.cmi:,.1f} customer-minutes (CMI)"
        for title, impact in (("with", story.with_scheme), ("without", story.without_scheme))
        if impact
    ]


def _in_full(story: "Story") -> list[str]:
    lines = [_summary(story), *_customers(story), ""]
    lines += [f"{line.after_s:10.3f} s  {line.kind:10} {line.text}" for line in story.timeline]
    for plan in story.plans:
        if plan.served_kw is not None or any(step.state != "waiting" for step in plan.steps):
            lines += ["", *describe_progress(plan)]
    return lines
