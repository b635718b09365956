"""Runs the journal's events through the state machine again, and compares the decisions."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import cast

from gridmend.control.events import Event
from gridmend.control.machine import handle
from gridmend.control.policy import Policy
from gridmend.control.site import Site
from gridmend.network.islands import build_island_grid
from gridmend.network.model import Grid
from gridmend.runtime.journal import codec, schema
from gridmend.runtime.journal.store import Entry, Journal, Segment
from gridmend_contracts import Network


@dataclass
class Replayed:
    """What a replay went through, and where it decided differently from the journal."""

    segments: int = 0
    inputs: int = 0
    decisions: int = 0
    commands: list[Entry] = field(default_factory=list)
    differences: list[str] = field(default_factory=list)  # The first in each segment.


def replay(journal: Journal) -> Replayed:
    """Replays every segment.

    No solve is run again. Each answer is a stored event, and the checker judges it anew.
    """
    result = Replayed()
    for number, segment in journal.segments():
        result.segments += 1
        if difference := _replay_segment(segment, list(journal.entries(number)), result):
            result.differences.append(f"segment {number}: {difference}")
    return result


@lru_cache(maxsize=2)
def _grid(network: str, policy: Policy) -> Grid:
    return build_island_grid(Network.model_validate_json(network), *policy.limit_settings)


def _replay_segment(segment: Segment, entries: list[Entry], result: Replayed) -> str | None:
    policy = Policy.model_validate_json(segment.policy)
    grid = _grid(segment.network, policy)
    site = Site(grid, policy, codec.load_state(segment.state))
    decided: list[tuple[str, str]] = []
    for entry in entries:
        if entry.kind in schema.EVENTS:
            if decided:
                break
            result.inputs += 1
            effects = handle(site, entry.at, cast(Event, codec.load(entry.kind, entry.body)))
            decided = [codec.dump(effect) for effect in effects if codec.is_stored(effect)]
            continue
        found = decided.pop(0) if decided else ("nothing", "")
        # An entry from an earlier release lacks the fields that have been added since.
        if found != codec.dump(codec.load(entry.kind, entry.body)):
            return f"the journal has {entry.kind} {entry.body}, and the replay {' '.join(found)}"
        result.decisions += 1
        if entry.kind == "Command":
            result.commands.append(entry)
    return f"the replay has {' '.join(decided[0])}, and the journal nothing" if decided else None
