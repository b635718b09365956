"""What the planner answers."""

from typing import Literal, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field

from gridmend_contracts.elements import Id

Action = Literal["open", "close"]
SourceAction = Literal["start", "stop", "follow"]
MethodName = Literal["auto", "sdp", "milp", "misocp", "qc", "ccg", "chance"]
Objective = Literal["restore", "loss", "balance"]
Topology = Literal["taken", "beaten", "repaired", "none"]
Rounding = Literal["threshold", "down", "search"]
LimitMode = Literal["as-found", "strict"]
Allowance = Literal["emergency", "brief", "as_found", "service"]
_ALLOWANCES: dict[Allowance, str] = {
    "emergency": "emergency limit",
    "brief": "brief limit, until the taps move",
    "as_found": "as found before the fault",
    "service": "service equipment that no switching relieves",
}
DarkCause = Literal[
    "fault",
    "supply_lost",
    "hot_line",
    "by_hand",
    "dark_before",
    "return_delay",
    "unknown_position",
    "no_path",
    "interlock",
    "limit",
]
DARK_REASONS: dict[DarkCause, str] = {
    "fault": "in a faulted zone",
    "supply_lost": "the upstream supply is lost",
    "hot_line": "beside a hot-line tag",
    "by_hand": "switched off by hand",
    "dark_before": "dark before the event",
    "return_delay": "repaired, and waiting out the delay",
    "unknown_position": "beside a switch whose position is not known",
    "no_path": "no sound path leads to a source",
    "interlock": "every path needs a switch that may not be operated",
    "limit": "it would break a limit",
}

# The gap that counts as none. Load is a sum of given figures; the others come from solvers.
_PROVEN_GAP: dict[Objective, float] = {"restore": 1e-10, "loss": 1e-4, "balance": 1e-4}


class LimitSettings(NamedTuple):
    """What the user has asked of the limits. Each is None where they have not said."""

    v_min_pu: float | None = None
    v_max_pu: float | None = None
    mode: LimitMode | None = None
    brief_v_max_pu: float | None = None


def default_budget_s(method: MethodName) -> float:
    return 1.0 if method == "auto" else 60.0


class Message(BaseModel):
    """Data that programs exchange. Unknown fields are ignored, so that fields can be added."""

    model_config = ConfigDict(frozen=True, extra="ignore", allow_inf_nan=False)


class Step(Message):
    switch: Id
    action: Action


class SourceStep(Message):
    """A source starts an island, stops forming it, or follows what it has just been joined to."""

    source: Id
    action: SourceAction
    after_steps: int = Field(description="How many of the plan's switching steps come before it")


class LoadStep(Message):
    load: Id
    p_kw: float | None = Field(description="Its new set-point. With none it is no longer curtailed")


class Violation(Message):
    kind: Literal[
        "undervoltage",
        "overvoltage",
        "overload",
        "loop",
        "fault_fed",
        "no_solution",
        "unbalance",
        "missing_phase",
        "load_step",
        "hunting",
        "runaway",
    ]
    elements: tuple[str, ...] = Field(description="One element, or the branches of a loop")
    value: float | None = Field(
        None, description="Voltage in pu, loading or unbalance as a fraction, or a step in kW"
    )
    limit: float | None = None

    def __str__(self) -> str:
        return f"{self.kind.replace('_', ' ')} at {', '.join(self.elements)}{self.figures}"

    @property
    def figures(self) -> str:
        if self.value is None:
            return ""
        if self.kind == "overload":
            is_source = self.elements[0].startswith("source:")
            return f": {self.value:.2%} of {'what it can give' if is_source else 'its rating'}"
        if self.kind == "unbalance":
            return f": {self.value:.2%} against {self.limit:.2%}"
        if self.kind == "load_step":
            return f": {self.value:,.1f} against {self.limit:,.1f} kW"
        return f": {self.value:.4f} against {self.limit:g} pu"


class Leaning(Message):
    """Normal limits of one kind that a plan passes, under one allowance."""

    allowance: Allowance
    count: int = Field(description="How many elements pass that kind of limit")
    worst: Violation = Field(description="The furthest, against its normal limit")
    allowed: float | None = Field(description="What the allowance permits there. Null if anything")

    def __str__(self) -> str:
        form = "{:.2%}" if self.worst.kind in ("overload", "unbalance") else "{:.4g} pu"
        allowed = "" if self.allowed is None else f", where {form.format(self.allowed)} is allowed"
        more = f", and at {self.count - 1} more" * (self.count > 1)
        return f"{_ALLOWANCES[self.allowance]}: {self.worst}{allowed}{more}"


class Wait(Message):
    """A pause for regulators and capacitors to settle, without which the next step is unsafe."""

    after_steps: int = Field(description="How many of the plan's switching steps come before it")
    seconds: float = Field(description="The most that they should need")


class Dark(Message):
    """Loads that a plan leaves without supply, for one cause."""

    cause: DarkCause
    reason: str = Field(description="The cause in words, which may change")
    loads: tuple[Id, ...]
    notes: tuple[str, ...] = Field((), description="For a limit: which, where that is known")


class WorstCase(Message):
    """The demands, within their ranges and budget, that bring the last state nearest to a limit."""

    holds: bool = Field(
        description="If false, the risk was there before the plan, which does not add to it"
    )
    limit: Violation = Field(description="The one with the least of its headroom left")
    margin: float = Field(description="To that limit, in its own unit. Negative if it is past it")
    deviating: int = Field(description="How many loads and sources are off their nominal power")
    factors: dict[str, float] = Field(
        description="Multiples of nominal power, by element, for the 20 of those that move the most"
    )


class Output(Message):
    p_kw: float
    q_kvar: float


class Island(Message):
    reference: Id = Field(description="The source that forms its voltage. The others follow")
    served_kw: float
    outputs: dict[str, Output] = Field(description="At the end, by source")


class IslandSolve(Message):
    """A method's work on one island. Its figures hold for that island's tree only."""

    reference: Id
    solver: str
    objectives: tuple[float, ...] = Field(description="The model's, at each iteration")
    criterion_holds: bool | None = Field(
        None, description="The loads served meet the optimality criterion of Wang et al."
    )
    dropped: tuple[Id, ...] = Field((), description="Switches of loads that the checker refused")
    rank_ratio: float | None = Field(
        None, description="The OPF's worst second eigenvalue over the first: 0 is exact"
    )
    outputs: dict[str, Output] = Field({}, description="The OPF's, by source. Not set-points")
    v_range_pu: tuple[float, float] | None = Field(
        None, description="The lowest and highest of the OPF's recovered voltages, to ground"
    )


class Relaxed(Message):
    """What came of a relaxation of the whole network."""

    finished: bool = Field(description="It was solved to optimality within the budget")
    topology: Topology = Field(
        description="Its best topology is the plan's, passed but is worse, failed, or is absent"
    )


class Iteration(Message):
    """Bounds on the weighted load that is served in the worst case, in a linear model."""

    whole_loads: bool = Field(description="If false, a fraction of a dark load may be picked up")
    lower: float | None = Field(description="Absent until some switching holds in every scenario")
    upper: float
    scenarios: int = Field(description="In the master problem, with the nominal one")


class ChanceSolve(Message):
    """The figures of the chance-constrained method."""

    samples: int = Field(description="Zero where nothing is uncertain")
    epsilon: float = Field(description="The chance of an imbalance that the samples assure")
    margin_kw: float | None = Field(description="The least of any rated branch, in the model")
    ac_margin_kw: float | None = Field(description="The same in AC, at the forecast")
    relaxed_bound: float | None = Field(description="No plan within the model has more objective")
    fractions: int = Field(description="How many statuses the relaxation left between 0 and 1")
    rounding: Rounding = Field(
        description="The state is rounded at the threshold, rounded down, or repaired by the search"
    )
    repairs: int = Field(description="Rounds of further curtailment after a failure in AC")
    ac_samples: int = Field(description="The fresh samples that the last state passed in AC")


class Method(Message):
    name: MethodName
    islands: tuple[IslandSolve, ...] = ()
    relaxed: Relaxed | None = None
    iterations: tuple[Iteration, ...] = ()
    chance: ChanceSolve | None = None
    warnings: tuple[str, ...] = ()


class Plan(Message):
    """A switching order that has passed the AC checker."""

    id: str | int = ""
    open: tuple[str, ...] = Field(description="Every switch that is open at the end")
    steps: tuple[Step, ...]
    served_kw: float = Field(description="Nominal load with supply at the end")
    loss_kw: float
    operations: int
    goal: Objective = Field("restore", description="Which objective the plan is for")
    objective: float = Field(
        description="By goal: priority-weighted kW served, loss in kW, or the highest loading"
    )
    bound: float = Field(
        description="No plan serves more; for loss and balance, none that serves as much is lower"
    )
    gap: float = Field(0.0, description="From objective to bound, over the larger of the two")
    proven: bool = Field(description="The objective meets the bound")
    solve_ms: float
    violations: tuple[Violation, ...] = Field(
        (), description="Limits exceeded beforehand that no permitted switching can mend"
    )
    leans_on: tuple[Leaning, ...] = Field((), description="The normal limits that it passes")
    dark: tuple[Dark, ...] = Field((), description="From `gridmend solve`: the loads left dark")
    waits: tuple[Wait, ...] = ()
    taps: dict[str, int] = Field({}, description="At the end, by regulator")
    capacitors: dict[str, bool] = Field({}, description="Whether each is on at the end")
    worst_case: WorstCase | None = Field(None, description="Set where demands have ranges")
    curtailed: dict[str, float] = Field({}, description="The set-point in kW, by curtailed load")
    pickup_kw: dict[str, float] = Field(
        {}, description="If any, the set-points during the steps, in place of `curtailed`"
    )
    raises: tuple[LoadStep, ...] = Field(
        (), description="After the last step, one at a time, from `pickup_kw` to `curtailed`"
    )
    source_steps: tuple[SourceStep, ...] = ()
    islands: tuple[Island, ...] = ()
    method: Method | None = Field(None, description="Set where the default planner was not used")

    def with_bound(self, bound: float) -> Self:
        """The plan with this valid bound, and the `gap` and `proven` that follow from it."""
        bound = (max if self.goal == "restore" else min)(float(bound), self.objective)
        gap = abs(bound - self.objective) / (max(abs(bound), abs(self.objective)) or 1.0)
        proven = gap <= _PROVEN_GAP[self.goal]
        return self.model_copy(update={"bound": bound, "gap": gap, "proven": proven})

    @property
    def sequence(self) -> list[Step | SourceStep]:
        """The steps at switches and at sources together, in order."""
        merged: list[Step | SourceStep] = [*self.steps]
        for step in reversed(self.source_steps):
            merged.insert(step.after_steps, step)
        return merged
