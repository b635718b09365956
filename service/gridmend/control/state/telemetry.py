"""The parts of the control state that record what the field has reported."""

from dataclasses import dataclass, field
from typing import Literal

from gridmend.control.state.part import Kept, Names, Part
from gridmend_contracts import (
    CapacitorState,
    FaultReport,
    LoadState,
    RegulatorState,
    SourceState,
    SwitchState,
)
from gridmend_contracts.messages import ShedCause


@dataclass
class Connection(Part):
    """The service's own broker connection, clock and journal. Owner: `telemetry.connection`."""

    broker: Literal["down", "up", "synced"] = "down"
    synced_at: float = 0.0  # When the retained messages were last all in.
    offset_s: float = 0.0  # How far the wall clock is ahead of the steady clock.
    system_offset_s: float | None = None  # This machine's offset, if the field disagrees with it.
    journal_problem: str | None = None


@dataclass  # Every measurement makes one, and a frozen dataclass is slower to make.
class LastHeard:
    """The time and the sequence number of the last report that was taken from one sender."""

    unix_s: float  # The report's time stamp, by the sender's clock.
    boot: str | None
    seq: int | None
    at: float  # When the report arrived.
    happened_at: float  # When the report was made, as well as the two clocks tell.
    past_boots: tuple[str, ...] = ()
    abandoned_unix_s: float | None = None  # Where the sender's clock stood before it was set back.


@dataclass
class Senders(Part):
    """How well each sender reports. Owner: `telemetry.quality`.

    A sender is named as its element is, or as `regulator:ID`, `capacitor:ID` or `fault:ID`.
    """

    # An entry is None once an operator has reset the sender. Its next report is then taken.
    heard: dict[str, LastHeard | None] = field(default_factory=dict)
    problems: dict[str, str] = field(default_factory=dict)  # What is wrong on the wire, by subject.
    lagging: Names = field(default_factory=dict)  # Switches with a slow clock or a slow link.
    with_wills: Names = field(default_factory=dict)  # Controllers that have published a status.


@dataclass
class OutOfTouch(Part):
    """The devices whose reports do not count at present. Owner: `telemetry.quality`."""

    offline: Kept[Names] = field(default_factory=dict)  # Controllers.
    distrusted: Names = field(default_factory=dict)  # Senders of unreadable or misdated reports.


@dataclass
class SwitchReports(Part):
    """What the switches have reported. Owner: `telemetry.switches`."""

    current: dict[str, SwitchState] = field(default_factory=dict)  # Reports that still hold.
    # The last report of each switch that has ever differed from the network file.
    remembered: Kept[dict[str, SwitchState]] = field(default_factory=dict)
    # Reports that were dropped as older, but may come from a slow clock. Their tags are obeyed.
    dropped: Kept[dict[str, SwitchState]] = field(default_factory=dict)
    closed: Kept[dict[str, bool]] = field(default_factory=dict)  # For switches that have moved.
    locked_out: Kept[Names] = field(default_factory=dict)
    # When each fault indicator lit, until a trip accounts for it.
    lit_at: Kept[dict[str, float]] = field(default_factory=dict)
    indicators_work: Kept[bool] = False  # Some switch has shown `fault_seen` without tripping.
    unheard: Names = field(default_factory=dict)  # Silent since the broker connection came up.
    any_reported: Kept[bool] = False
    moved_at: float = 0.0  # When a switch last reported that it had moved.


@dataclass
class Relays(Part):
    """What the switches' relays have reported, by switch. Owner: `telemetry.relays`."""

    shed: Kept[dict[str, ShedCause]] = field(default_factory=dict)  # Until the shed is released.
    # For each breaker that has opened only some of its poles: the share that is open.
    open_shares: Kept[dict[str, float]] = field(default_factory=dict)
    groups: Kept[dict[str, int]] = field(default_factory=dict)  # The setting groups in force.


@dataclass
class Measured(Part):
    """Where the meters disagree with the model. Owner: `telemetry.measured`."""

    backfed: Kept[Names] = field(default_factory=dict)  # Elements that read live in a dead area.
    overruled: Kept[Names] = field(default_factory=dict)  # Those that an operator disbelieves.
    # For each switch that we have closed: since when which meter beyond it has read dead.
    dead_since: dict[str, tuple[float, str]] = field(default_factory=dict)
    excess: dict[int, float] = field(default_factory=dict)  # Past the normal limits, by limit.
    excess_after: float = 0.0  # The last move of a switch before those readings.
    disowned: tuple[int, ...] = ()  # The limits whose meters the other meters contradict.


@dataclass
class SourceReports(Part):
    """What the generators and batteries have reported. Owner: `telemetry.sources`."""

    current: dict[str, SourceState] = field(default_factory=dict)  # Reports that still hold.
    available_kw: dict[str, float] = field(default_factory=dict)  # As last measured.
    firm_kw: dict[str, float] = field(default_factory=dict)  # Where measurements give it.
    soc: dict[str, float] = field(default_factory=dict)  # As last measured.


@dataclass
class LoadReports(Part):
    """What the loads draw, and the limits that they are held to. Owner: `telemetry.loads`."""

    current: dict[str, LoadState] = field(default_factory=dict)
    # By element: the kW and kvar to plan with, and then the average kW and kvar.
    estimates: dict[str, tuple[float, float, float, float]] = field(default_factory=dict)
    # By element: the lowest and highest recent power, as multiples of the estimate.
    extremes: dict[str, tuple[float, float] | None] = field(default_factory=dict)


@dataclass
class Taps(Part):
    """The positions of regulators and capacitors. Owner: `telemetry.taps`.

    Each is named `regulator:ID` or `capacitor:ID`.
    """

    reports: dict[str, RegulatorState | CapacitorState] = field(default_factory=dict)
    # The tap, or 1 for a capacitor that is on, as last reported or modelled.
    positions: Kept[dict[str, int]] = field(default_factory=dict)
    reversed: Kept[Names] = field(default_factory=dict)  # Regulators that are in reverse mode.
    stalled: Names = field(default_factory=dict)  # Controls that did not move when they should.


@dataclass
class TapTimer(Part):
    """Times the delay of the controls that do not report. Owner: `telemetry.taps`."""

    started_at: float | None = None


@dataclass
class FaultReports(Part):
    """The active and the recently repaired faults, by topic name. Owner: `telemetry.faults`."""

    by_name: Kept[dict[str, FaultReport]] = field(default_factory=dict)

    @property
    def active_elements(self) -> list[str]:
        return list(dict.fromkeys(fault.element for fault in self.by_name.values() if fault.active))


@dataclass
class Supply(Part):
    """The upstream supply at each grid source. Owner: `telemetry.supply`."""

    low_at: Kept[dict[str, float]] = field(default_factory=dict)  # When its voltage fell.
    lost: Kept[Names] = field(default_factory=dict)
    back_at: Kept[dict[str, float]] = field(default_factory=dict)  # Back, but not yet steady.
