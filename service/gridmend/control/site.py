"""The context that is passed to each event handler."""

from datetime import UTC, datetime

from gridmend.checks.limits import AsFound, with_limits
from gridmend.control.events import Effect, Note
from gridmend.control.model.fleet import Fleet
from gridmend.control.model.live import LiveModel, build_live_model
from gridmend.control.model.loads import Loads
from gridmend.control.model.premises import premises_digest
from gridmend.control.model.switches import Switches
from gridmend.control.policy import Policy
from gridmend.control.state import State
from gridmend.network.model import Grid

# A change to any other part of the state clears the cache. These parts change often, and either
# do not bear on what is cached or reach it only through `Switches.states`.
_NOT_IN_EITHER = {"run", "connection", "senders", "switches", "tap_timer", "planning", "proposals"}
_NOT_IN_EITHER |= {"dispatch", "requests", "published"}
_NOT_IN_MODEL = _NOT_IN_EITHER | {"commands", "uncommanded", "authority"}


class Site:
    """One site's network, settings and state, with the time and effects of the event in hand."""

    def __init__(self, grid: Grid, policy: Policy, state: State) -> None:
        self.grid, self.policy, self.state = grid, policy, state
        self.fleet = Fleet(grid, state)
        self.switches = Switches(grid, state, self.fleet)
        self.loads = Loads(grid, policy, state)
        usual_cap = 60 + 3 * int(grid.load_switches.sum())
        self.max_operations = usual_cap if policy.max_operations is None else policy.max_operations

        self.now = 0.0
        self.effects: list[Effect] = []
        self.wake_at: float | None = None  # When the machine next needs a `Tick`.

        self._limited: dict[bool, tuple[AsFound, Grid]] = {}
        self._model: LiveModel | None = None
        self._premises: str | None = None
        self._cached_for = self.switches.states
        for name, part in vars(state).items():
            if name not in _NOT_IN_MODEL:
                part.watch(self._forget_model)
            if name not in _NOT_IN_EITHER:
                part.watch(self._forget_premises)

    @property
    def model(self) -> LiveModel:
        """The network as it is now, with the constraints that a plan must respect."""
        self._follow_switches()
        refusals = self.refusals
        if self._model is None or self._model.refusals != refusals:
            grid = self.limited_grid(restoring=self.state.incident is not None)
            self._model = build_live_model(
                grid, self.policy, self.state, self._cached_for, self.fleet, self.loads, refusals
            )
        return self._model

    def limited_grid(self, restoring: bool) -> Grid:
        """Returns the grid with the emergency or the normal limits, and the as-found violations."""
        as_found, cache = {**(self.state.as_found.excess or {})}, self._limited
        if restoring not in cache or cache[restoring][0] != as_found:
            cache[restoring] = as_found, with_limits(self.grid, as_found, restoring)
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
            self._cached_for, self._model, self._premises = states, None, None

    def _forget_model(self, _key: object) -> None:
        self._model = None

    def _forget_premises(self, _key: object) -> None:
        self._premises = None
