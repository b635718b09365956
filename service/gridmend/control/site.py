"""The context that is passed to each event handler."""

from datetime import UTC, datetime

from gridmend.checks.limits import AsFound, ModelErrors, tightened, with_limits
from gridmend.control.events import Effect, Note
from gridmend.control.model.feeders import scope_of
from gridmend.control.model.fleet import Fleet
from gridmend.control.model.live import LiveModel, build_live_model
from gridmend.control.model.loads import Loads
from gridmend.control.model.premises import premises_digest
from gridmend.control.model.switches import Switches
from gridmend.control.policy import Policy
from gridmend.control.state import State
from gridmend.control.state.flisr import UNFINISHED, LaterStage
from gridmend.network.model import Grid
from gridmend_contracts.messages import Mode

# A change to any other part of the state clears the cache. These parts change often, and either
# do not bear on what is cached or reach it only through `Switches.states`.
_NOT_IN_EITHER = {"run", "connection", "senders", "switches", "tap_timer", "planning", "proposals"}
_NOT_IN_EITHER |= {"dispatch", "requests", "published", "shedding", "parallels"}
_NOT_IN_EITHER |= {"forecast", "horizon"}
_NOT_IN_MODEL = _NOT_IN_EITHER | {"commands", "uncommanded", "authority"}


class Site:
    """One site's network, settings and state, with the time and effects of the event in hand."""

    def __init__(self, grid: Grid, policy: Policy, state: State) -> None:
        self.grid, self.policy, self.state = grid, policy, state
        self.fleet = Fleet(grid, policy, state)
        self.switches = Switches(grid, state, self.fleet)
        self.loads = Loads(grid, policy, state)
        usual_cap = 60 + 3 * int(grid.load_switches.sum())
        self.max_operations = usual_cap if policy.max_operations is None else policy.max_operations

        self.now = 0.0
        self.effects: list[Effect] = []
        self.wake_at: float | None = None  # When the machine next needs a `Tick`.

        self._limited: dict[bool, tuple[tuple[AsFound, ModelErrors], Grid]] = {}
        self._models: dict[tuple[LaterStage | None, Mode, int], LiveModel] = {}
        self._premises: str | None = None
        self._cached_for = self.switches.states
        for name, part in vars(state).items():
            if name not in _NOT_IN_MODEL:
                part.watch(self._forget_model)
            if name not in _NOT_IN_EITHER:
                part.watch(self._forget_premises)

    @property
    def model(self) -> LiveModel:
        """The network as it is now, with the constraints that the present plan must respect."""
        plan = self.state.planning.plan
        if plan and plan.stage and plan.state in UNFINISHED and plan.premises == self.premises:
            return self.model_at(plan.stage)
        return self.model_at(None)

    def model_at(self, stage: LaterStage | None) -> LiveModel:
        """Returns the network as it is now, with the constraints on a later stage or the first."""
        self._follow_switches()
        state, refusals = self.state, self.refusals
        key = stage, state.authority.mode, refusals
        if key not in self._models:
            grid = self.limited_grid(restoring=state.incident is not None)
            scope = scope_of(self.grid, state, stage)
            self._models[key] = build_live_model(
                grid, self.policy, state, self._cached_for, self.fleet, self.loads, scope, refusals
            )
        return self._models[key]

    def limited_grid(self, restoring: bool) -> Grid:
        """Returns the grid with the emergency or the normal limits, as they apply just now.

        As-found violations widen them. In a restoration, measured violations tighten them.
        """
        as_found, cache = {**(self.state.as_found.excess or {})}, self._limited
        errors = {**self.state.model_errors.by_limit} if restoring else {}
        if restoring not in cache or cache[restoring][0] != (as_found, errors):
            grid = tightened(with_limits(self.grid, as_found, restoring), errors)
            cache[restoring] = (as_found, errors), grid
        return cache[restoring][1]

    @property
    def premises(self) -> str:
        """A digest of the facts that plans rest on. A plan with another digest is outdated."""
        self._follow_switches()
        if self._premises is None:
            self._premises = premises_digest(self.state, self._cached_for, self.fleet)
        return self._premises

    @property
    def refusals(self) -> int:
        """How many plans in a row the interlocks have stopped, under the present premises."""
        planning = self.state.planning
        is_current = planning.refusals and planning.refused_premises == self.premises
        return planning.refusals if is_current else 0

    @property
    def unix_s(self) -> float:
        return self.now + self.state.connection.offset_s

    def timestamp(self, after_s: float = 0.0) -> datetime:
        return datetime.fromtimestamp(self.unix_s + after_s, UTC)

    def wake(self, at: float) -> None:
        """Asks for a `Tick` at this time, or sooner."""
        self.wake_at = at if self.wake_at is None else min(at, self.wake_at)

    def run_timer(self, until: float) -> bool:
        """Returns whether a time has come. If it has not, asks for a `Tick` at that time."""
        if self.now < until:
            self.wake(until)
        return self.now >= until

    def note(self, kind: str, text: str, **figures: float) -> None:
        """Adds a line to the log and to the open incident's report."""
        incident = self.state.incident
        self.effects.append(Note(kind, text, incident.id if incident else None, figures))

    def take_id(self) -> str:
        """Returns a new id for a command or an incident."""
        run = self.state.run
        run.serial += 1
        return f"{run.epoch}-{run.serial}"

    def _follow_switches(self) -> None:
        if (states := self.switches.states) is not self._cached_for:
            self._cached_for, self._models, self._premises = states, {}, None

    def _forget_model(self, _key: object) -> None:
        self._models = {}

    def _forget_premises(self, _key: object) -> None:
        self._premises = None
