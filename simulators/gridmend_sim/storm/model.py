"""The data that describes a storm and its outcome."""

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
    "shed",
    "closed_on_backfeed",
    "partly_live",
    "no_voltage",
    "measured_limit",
    "interrupting",
    "pickup",
    "reach",
    "setting_group",
    "angle",
    "long_parallel",
    "against_mode",
    "not_restored",
    "not_normal",
    "restless",
]
Mishap = Literal["stuck", "tag", "service", "link", "broker"]
"""What goes wrong in a parallel: the switch to open jams or is tagged, or there is an outage."""


@dataclass(frozen=True)
class Settings:
    """The settings with which the service under test must be configured."""

    ack_timeout_s: float = 4.0
    settle_s: float = 3.0
    close_hold_s: float = 3.0
    return_delay_s: float = 10.0
    reclose_wait_s: float = 15.0
    max_operations: int = 60
    window_s: float = 1800.0
    lossy_reports: bool = False
    """Whether state reports may be silently lost or very late, as commands and measurements may.

    If so, a missing report does not prove that a switch has not moved.
    """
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
class MessageErrors:
    """The probabilities that a message is lost, is late, or is delivered twice."""

    lost: float = 0.0
    late: float = 0.0
    doubled: float = 0.0


@dataclass(frozen=True)
class Outage:
    """A time for which the service, its link to the broker, or the broker itself is down."""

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
    """Everything that will happen in one storm, and the settings for the service."""

    seed: int
    scenario: Scenario
    calm_s: float
    """The time at which the trouble ends and the calm begins."""
    settings: Settings = Settings()
    weather: MessageErrors = MessageErrors()
    outages: tuple[Outage, ...] = ()
    hand_moves: tuple[HandMove, ...] = ()
    will_delay_s: float = 5.0
    """How long the broker takes to notice a dead controller."""
    mended: bool = False
    """Whether every fault is repaired and every tag removed at the very end."""
    quirks: Quirks = field(default_factory=Quirks)
    edge_nodes: tuple[EdgeNode, ...] = ()
    """The Sparkplug edge nodes.

    If there are any, the service must be a Sparkplug host that is configured with
    `mapping_of(edge_nodes)`.
    """
    fitting: int | None = None
    """If given, the service and the plant must both have the network `fitted(network, fitting)`."""
    mishap: Mishap | None = None
    """What goes wrong as soon as the first parallel is made."""


@dataclass(frozen=True)
class Breach:
    """One unsafe action by the service, or one failure to restore."""

    kind: BreachKind
    at_s: float
    detail: str

    def __str__(self) -> str:
        return f"{self.kind} at {self.at_s:.3f} s: {self.detail}"


@dataclass(frozen=True)
class Unaided:
    """How much the service restored in the first calm, before any operator's reset.

    Load is "back" if it has supply and was without supply at some time in the storm.
    """

    back_kw: float = 0.0
    back_in_the_end_kw: float = 0.0
    """The load that is back after the crews' patrol and the operator's resets."""
    at_floor: bool = False
    """Whether the service had reached the floor (see `floor`) without that help."""


@dataclass(frozen=True)
class Outcome:
    """The result of one storm. The service has passed if `breaches` is empty."""

    seed: int
    breaches: tuple[Breach, ...]
    excused: tuple[Breach, ...]
    """Harm that was caused only by a change of which the service had not been told."""
    counts: Mapping[str, int]
    served_kw: float
    floor_kw: float
    unaided: Unaided
    timeline: tuple[Entry, ...]
