"""A storm, and what came of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from gridmend_contracts.scenario import Scenario
from gridmend_sim.storm.quirks import Quirks
from gridmend_sim.storm.sparkplug.model import EdgeNode
from gridmend_sim.timeline import Entry

SITE = "storm"

BreachKind = Literal[
    "closed_on_fault",
    "loop",
    "missing_phase",
    "blocked_switch",
    "limit",
    "opened_on_fault",
    "hot_line",
    "repeated",
    "mistimed",
    "overrode_crew",
    "over_cap",
    "past_window",
    "blocked_source",
    "out_of_sync",
    "backfeed",
    "left_in_parallel",
    "not_restored",
    "not_normal",
    "restless",
]


@dataclass(frozen=True)
class Settings:
    """How the service is to be configured."""

    ack_timeout_s: float = 4.0
    settle_s: float = 3.0
    close_hold_s: float = 3.0
    return_delay_s: float = 10.0
    reclose_wait_s: float = 15.0
    max_operations: int = 60
    window_s: float = 1800.0
    lossy_reports: bool = False
    """Reports too may be silently lost or very late, so silence proves nothing about a switch."""
    strict_indicators: bool = True
    """If false, the service may take a fault reported in a tripped area as the trip's cause."""
    cold_load_factor: float = 1.0
    cold_load_time_s: float = 900.0
    load_range: float | None = None
    generation_range: float | None = None
    stale_range: float = 0.05
    pickup_delay_s: float = 30.0
    pickup_headroom: float = 0.05


@dataclass(frozen=True)
class Weather:
    """The chance of each mishap, for each message."""

    lost: float = 0.0
    late: float = 0.0
    doubled: float = 0.0


@dataclass(frozen=True)
class Outage:
    at_s: float
    what: Literal["service", "link", "broker"]
    duration_s: float


@dataclass(frozen=True)
class HandMove:
    """A crew moves the first of these switches that it safely can, if any."""

    at_s: float
    switches: tuple[str, ...]


@dataclass(frozen=True)
class Storm:
    seed: int
    scenario: Scenario
    calm_s: float
    """When the trouble ends."""
    settings: Settings = Settings()
    weather: Weather = Weather()
    outages: tuple[Outage, ...] = ()
    hand_moves: tuple[HandMove, ...] = ()
    will_delay_s: float = 5.0
    """How long the broker takes to notice a dead controller."""
    mended: bool = False
    """At the very end, every fault is repaired and every tag comes off."""
    quirks: Quirks = field(default_factory=Quirks)
    edge_nodes: tuple[EdgeNode, ...] = ()
    """If there are any, the service is to be a Sparkplug host for their `mapping_of`."""


@dataclass(frozen=True)
class Breach:
    kind: BreachKind
    at_s: float
    detail: str

    def __str__(self) -> str:
        return f"{self.kind} at {self.at_s:.3f} s: {self.detail}"


@dataclass(frozen=True)
class Unaided:
    """How far the service had come in the first calm, before any operator's reset.

    Load is back if it has supply, and was without it at some time in the storm.
    """

    back_kw: float = 0.0
    back_in_the_end_kw: float = 0.0
    """Once that calm is over, with the crews' patrol and the resets."""
    at_floor: bool = False


@dataclass(frozen=True)
class Outcome:
    seed: int
    breaches: tuple[Breach, ...]
    excused: tuple[Breach, ...]
    """Harm that came only of a change of which the service had not been told."""
    counts: Mapping[str, int]
    served_kw: float
    floor_kw: float
    unaided: Unaided
    timeline: tuple[Entry, ...]
