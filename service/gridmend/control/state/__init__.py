"""All that the state machine knows, as plain data that refers to the network by ids.

The state is divided into parts. Each part's docstring names its owner, which is the only module
that writes it. Any module may read any part.

Times are seconds on the steady clock, which starts each run at the Unix time and never steps.
"""

from dataclasses import dataclass, field

from gridmend.control.state.execution import Commands, Latches, TakenOver
from gridmend.control.state.flisr import (
    ActivePlan,
    AsFoundViolations,
    Authority,
    Feeders,
    Holds,
    Incident,
    Incidents,
    ModelErrors,
    Parallels,
    Planning,
    Proposals,
    Protection,
    Shedding,
    Uncommanded,
)
from gridmend.control.state.part import Kept, Part
from gridmend.control.state.schedule import ForecastNews, Horizon, PeriodInForce
from gridmend.control.state.telemetry import (
    Connection,
    FaultReports,
    LoadReports,
    Measured,
    OutOfTouch,
    Relays,
    Senders,
    SourceReports,
    Supply,
    SwitchReports,
    Taps,
    TapTimer,
)
from gridmend_contracts import PlanStatus, ServiceStatus


@dataclass
class Run(Part):
    """This run of the service, from its start until it stops. Owner: `site`."""

    epoch: Kept[int] = 0
    instance: str = ""
    serial: Kept[int] = 0  # Numbers the commands and the incidents of this epoch.
    switches_digest: Kept[str] = ""  # Shows whether the network file's switches have changed.
    limits_digest: Kept[str] = ""  # Shows whether its limits are still numbered as they were.
    resumed: bool = False  # An earlier run knew the field, so even a first report can be a change.


@dataclass
class Dispatch(Part):
    """The optimal dispatch of running islands. Owner: `islands.dispatch`."""

    token: int = 0
    awaited: bool = False
    is_due: bool = False  # The load or the set-points have changed since the last request.
    layout: tuple[str, ...] | None = None  # The open switches and sources that it was asked for.
    asked_at: float = 0.0
    solved_at: float = 0.0  # When the last full solve was asked for.
    moved_at: float = 0.0  # When the set-points last changed.
    targets: dict[str, tuple[float, float]] = field(default_factory=dict)  # kW and kvar, by source.
    failures: dict[str, str] = field(default_factory=dict)  # By the island's reference.


@dataclass
class Requests(Part):
    """When each recent request came, so that a repeat can be refused. Owner: `requests`."""

    seen_at: Kept[dict[str, float]] = field(default_factory=dict)


@dataclass
class Published(Part):
    """What was last published, so that only changes are sent. Owner: `status`."""

    plan: PlanStatus | None = None
    status: ServiceStatus | None = None
    schedule_token: int | None = None  # Of the schedule on the broker. 0 stands for an empty one.
    unserved_kw: float = 0.0
    customers: tuple[int, int] = (0, 0)  # Those without supply, with the scheme and without it.
    unserved_in: str | None = None  # The id of the incident that these figures belong to.


@dataclass(frozen=True)
class State:
    """The whole control state."""

    run: Run = field(default_factory=Run)
    # What the field has reported.
    connection: Connection = field(default_factory=Connection)
    senders: Senders = field(default_factory=Senders)
    out_of_touch: OutOfTouch = field(default_factory=OutOfTouch)
    switches: SwitchReports = field(default_factory=SwitchReports)
    relays: Relays = field(default_factory=Relays)
    sources: SourceReports = field(default_factory=SourceReports)
    loads: LoadReports = field(default_factory=LoadReports)
    taps: Taps = field(default_factory=Taps)
    tap_timer: TapTimer = field(default_factory=TapTimer)
    faults: FaultReports = field(default_factory=FaultReports)
    supply: Supply = field(default_factory=Supply)
    measured: Measured = field(default_factory=Measured)
    forecast: ForecastNews = field(default_factory=ForecastNews)
    # What FLISR has concluded and planned.
    protection: Protection = field(default_factory=Protection)
    uncommanded: Uncommanded = field(default_factory=Uncommanded)
    shedding: Shedding = field(default_factory=Shedding)
    holds: Holds = field(default_factory=Holds)
    incidents: Incidents = field(default_factory=Incidents)
    as_found: AsFoundViolations = field(default_factory=AsFoundViolations)
    model_errors: ModelErrors = field(default_factory=ModelErrors)
    authority: Authority = field(default_factory=Authority)
    feeders: Feeders = field(default_factory=Feeders)
    planning: Planning = field(default_factory=Planning)
    parallels: Parallels = field(default_factory=Parallels)
    proposals: Proposals = field(default_factory=Proposals)
    # What has been commanded.
    commands: Commands = field(default_factory=Commands)
    latches: Latches = field(default_factory=Latches)
    taken_over: TakenOver = field(default_factory=TakenOver)
    dispatch: Dispatch = field(default_factory=Dispatch)
    horizon: Horizon = field(default_factory=Horizon)
    period: PeriodInForce = field(default_factory=PeriodInForce)
    # What operators have asked and been told.
    requests: Requests = field(default_factory=Requests)
    published: Published = field(default_factory=Published)

    @property
    def incident(self) -> Incident | None:
        return self.incidents.current

    @property
    def shown_plan(self) -> ActivePlan | None:
        """The plan that operators see: the incident's plan, or else a proposal."""
        return self.planning.plan if self.incident else self.proposals.offered

    @property
    def faulted_elements(self) -> list[str]:
        """The elements with an active fault report, and those where a fault has been located."""
        return [*self.faults.active_elements, *self.holds.elements("located")]

    @property
    def has_trouble(self) -> bool:
        """Whether there is a fault, a trip with no known cause, or a lost supply."""
        return bool(self.protection.trips or self.supply.lost or self.faulted_elements)

    @property
    def is_repaired(self) -> bool:
        """Whether the trouble is over, and every repair and supply has stood for long enough."""
        waits = self.holds.elements("repaired") or self.supply.back_at or self.protection.reclosing
        return not waits and not self.has_trouble
