"""Run seeded storms against the state machine, in virtual time. Exits 1 on any breach."""

import argparse
import json
import os
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, get_args

from gridmend.api.networks import read_network
from gridmend.cli.networks import add_overlay_argument, count, positive
from gridmend_contracts import InputError
from gridmend_contracts.files import naming
from gridmend_contracts.plan import LimitMode

if TYPE_CHECKING:
    from gridmend.network.model import Grid
    from gridmend.runtime.virtual import VirtualService
    from gridmend_sim.plant import Plant
    from gridmend_sim.storm import Outcome, Storm
    from gridmend_sim.storm.model import Unaided


class Options(NamedTuple):
    """The command's options that both the service and the storm's judge are given."""

    overlay: Path | None = None
    limits: LimitMode | None = None
    brief_v_max: float | None = None
    plain: bool = False
    sparkplug: bool = False
    no_cases: bool = False


_DEFAULTS = Options()


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "network", nargs="?", default="baran-wu-33", help="a file or a bundled name (baran-wu-33)"
    )
    add_overlay_argument(parser)
    parser.add_argument(
        "--limits", choices=get_args(LimitMode), help="the rule of limits (as-found)"
    )
    parser.add_argument(
        "--brief-v-max",
        type=positive,
        metavar="PU",
        help="just after a step, until taps move (1.10)",
    )
    parser.add_argument(
        "--plain",
        action="store_true",
        help="the same storms with no firmware quirks, ranges, cold load, Sparkplug or cases",
    )
    parser.add_argument(
        "--no-cases",
        action="store_true",
        help="the same storms with no acceptance cases, such as sheds, crews and parallels",
    )
    parser.add_argument(
        "--sparkplug",
        action="store_true",
        help="put switches behind Sparkplug nodes in every storm, and not just one in seven",
    )
    parser.add_argument("--seed", type=_seed, default=0, metavar="N", help="the first seed (0)")
    parser.add_argument(
        "--count",
        type=count,
        default=1,
        metavar="N",
        help="how many storms; one shows its timeline (1)",
    )
    parser.add_argument(
        "--jobs", type=count, default=1, metavar="N", help="processes, at most one a core (1)"
    )
    parser.add_argument("--json", action="store_true", help="output for programs")


def _seed(text: str) -> int:
    # A negative seed would draw the storm of its positive twin.
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 up")
    return int(text)


@cache
def _models(name: str, options: Options, fitting: int | None) -> tuple["Grid", "Plant"]:
    """Returns the service's model of a network, and the simulator's own model of it.

    With a `fitting`, both have the extra data that some storms give the network.
    """
    from gridmend.network.islands import build_island_grid
    from gridmend_sim.physics.limits import Rule
    from gridmend_sim.plant import Plant
    from gridmend_sim.storm.fittings import fitted

    overlay, limits, brief_pu, *_ = options
    network = read_network(name, overlay=overlay)
    with naming(name):
        network = network if fitting is None else fitted(network, fitting)
        grid = build_island_grid(network, limits=limits, brief_v_max_pu=brief_pu)
        return grid, Plant(network, Rule(limits, brief_v_max_pu=brief_pu))


@cache
def _why_no_sparkplug() -> str | None:
    """Returns the reason why Sparkplug cannot be used here, or None if it can."""
    from gridmend.runtime.protocols.registry import PROTOCOLS

    try:
        PROTOCOLS["sparkplug"].load().require_libraries()
    except InputError as error:
        return str(error)
    return None


def play(name: str, seed: int, options: Options = _DEFAULTS) -> tuple["Outcome", "VirtualService"]:
    """Runs the storm of one seed, and returns its outcome and the service that ran in it."""
    return play_storm(name, draw(name, seed, options), options)


def draw(name: str, seed: int, options: Options = _DEFAULTS) -> "Storm":
    """Returns the storm of one seed: a random series of faults and other troubles."""
    from gridmend_sim.storm import draw_storm
    from gridmend_sim.storm.fittings import fitting_of
    from gridmend_sim.storm.sparkplug.draw import has_sparkplug

    cases = not (options.plain or options.no_cases)
    fitting = fitting_of(seed) if cases else None
    grid, _ = _models(name, options, fitting)
    by_seed = has_sparkplug(seed) and not options.plain and not _why_no_sparkplug()
    with naming(name):
        storm = draw_storm(seed, grid.network, options.plain, options.sparkplug or by_seed, cases)
    return replace(storm, fitting=fitting)


def play_storm(
    name: str, storm: "Storm", options: Options = _DEFAULTS
) -> tuple["Outcome", "VirtualService"]:
    """Runs a storm against a new service in virtual time, with the storm's own settings."""
    from gridmend.control.policy import Policy
    from gridmend.runtime.protocols.registry import PROTOCOLS
    from gridmend.runtime.virtual import VirtualService
    from gridmend_sim.storm import SITE, run_storm
    from gridmend_sim.storm.sparkplug.model import mapping_of

    grid, plant = _models(name, options, storm.fitting)
    wanted = storm.settings
    policy = Policy(
        mode="auto",
        limits=options.limits,
        brief_v_max=options.brief_v_max,
        ack_timeout=wanted.ack_timeout_s,
        settle=wanted.settle_s,
        close_hold=wanted.close_hold_s,
        return_delay=wanted.return_delay_s,
        strict_indicators=wanted.strict_indicators,
        max_operations=wanted.max_operations,
        window=wanted.window_s,
        reclose_wait=wanted.reclose_wait_s,
        unconfirmed="unknown" if wanted.lossy_reports else "unmoved",
        cold_load_factor=wanted.cold_load_factor,
        cold_load_time=wanted.cold_load_time_s,
        load_range=wanted.load_range,
        generation_range=wanted.generation_range,
        stale_range=wanted.stale_range,
        pickup_delay=wanted.pickup_delay_s,
        pickup_headroom=wanted.pickup_headroom,
    )
    mapped = []
    if storm.edge_nodes:
        adapter = PROTOCOLS["sparkplug"].load()(mapping_of(storm.edge_nodes), grid.network, SITE)
        # The mapping changes only the names of controllers, which are in none of the arrays.
        grid, mapped = replace(grid, network=adapter.network), [adapter]
    service = VirtualService(grid, policy, SITE, mapped)
    return run_storm(storm, plant, service), service


def _tally(name: str, options: Options, seed: int) -> tuple[list[str], Counter[str], "Unaided"]:
    """Runs one storm, and returns its breaches, its counts and what it restored before a reset."""
    outcome, service = play(name, seed, options)
    service.journal.close()
    counts = Counter(outcome.counts) + Counter(excused=len(outcome.excused))
    return [f"seed {seed}: {breach}" for breach in outcome.breaches], counts, outcome.unaided


def _before_reset(storms: list["Unaided"]) -> dict[str, float]:
    """Sums up how much load the service restored before any operator's reset."""
    back_kw = sum(storm.back_kw for storm in storms)
    in_the_end_kw = sum(storm.back_in_the_end_kw for storm in storms)
    return {
        "back_kw": round(back_kw, 1),
        "back_in_the_end_kw": round(in_the_end_kw, 1),
        "share": round(back_kw / in_the_end_kw, 4) if in_the_end_kw else 1.0,
        "storms_at_floor": sum(storm.at_floor for storm in storms),
    }


def run(args: argparse.Namespace) -> int:
    options = Options(*(getattr(args, name) for name in Options._fields))
    _models(args.network, options, None)
    if (why := _why_no_sparkplug()) and options.sparkplug:
        raise InputError(why)
    if why and not options.plain:
        print(f"These storms leave Sparkplug out. {why}", file=sys.stderr)
    if args.count == 1 and not args.json:
        return _show(*play(args.network, args.seed, options))
    breaches: list[str] = []
    totals: Counter[str] = Counter()
    unaided: list[Unaided] = []
    seeds = range(args.seed, args.seed + args.count)
    job = partial(_tally, args.network, options)
    jobs = min(args.jobs, args.count, os.cpu_count() or 1)
    with ProcessPoolExecutor(jobs) as pool:
        batch = min(20, args.count // jobs)
        results = pool.map(job, seeds, chunksize=batch) if jobs > 1 else map(job, seeds)
        for done, (found, counts, alone) in enumerate(results, 1):
            breaches += found
            if found:
                print(found[0], file=sys.stderr)
            totals += counts
            unaided.append(alone)
            if done % 500 == 0:
                print(f"{done} storms, {len(breaches)} breaches", file=sys.stderr)
    before = _before_reset(unaided)
    if args.json:
        summary = {"storms": args.count, "breaches": breaches, "counts": totals}
        print(json.dumps(summary | {"before_reset": before}))
        return bool(breaches)
    for line in (*(f"{total:10,} {what}" for what, total in sorted(totals.items())), *breaches):
        print(line)
    print(
        f"Before any operator's reset, {before['share']:.1%} of the load that is back in the end"
        f" was back, and {before['storms_at_floor']:,} storms had reached their floor."
    )
    print(f"{args.count:,} storms, {len(breaches) or 'no'} breaches")
    if breaches:
        given = ((name.replace("_", "-"), value) for name, value in options._asdict().items())
        flags = "".join(
            f" --{name}" if value is True else f" --{name} {value}"
            for name, value in given
            if value
        )
        print(f"To see one: gridmend storm {args.network}{flags} --seed SEED")
    return bool(breaches)


def _show(outcome: "Outcome", service: "VirtualService") -> int:
    """Prints one storm's timeline with the service's notes, and returns the exit status."""
    from gridmend.control.events import Note

    lines = [(entry.at_s, str(entry)) for entry in outcome.timeline]
    notes = ((at_s, note) for at_s, note in service.log if isinstance(note, Note))
    lines += [(at_s, f"{at_s:9.3f} s      service: {note.text}") for at_s, note in notes]
    for _, line in sorted(lines, key=lambda line: round(line[0], 5)):
        print(line)
    print(f"served {outcome.served_kw:,.1f} kW; at least {outcome.floor_kw:,.1f} kW was due")
    for label, found in (("excused", outcome.excused), ("breach", outcome.breaches)):
        for breach in found:
            print(f"{label}: {breach}")
    return bool(outcome.breaches)
