"""The plan that the planner returns, and the parts that it shares with MQTT messages."""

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
    "shed",
    "backfeed",
    "open_pole",
    "feeder_mode",
    "schedule",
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
    "shed": "shed by protection, and not yet released",
    "backfeed": "measured live, from a source that is not known",
    "open_pole": "live on some phases, which isolating the fault would switch off",
    "feeder_mode": "on a feeder whose mode keeps it out of this plan",
    "schedule": "off in this period of the schedule, to save energy",
    "dark_before": "dark before the event",
    "return_delay": "repaired, and waiting out the delay",
    "unknown_position": "beside a switch whose position is not known",
    "no_path": "no sound path leads to a source",
    "interlock": "every path needs a switch that may not be operated",
    "limit": "it would break a limit",
}

_KINDS = {
    "interrupting": "fault current past the interrupting rating",
    "pickup": "load current past the pickup",
    "reach": "a fault out of reach",
    "angle": "too wide an angle",
}

# A plan is proven if its gap is at most this. Load served is an exact sum of given figures, while
# loss and loading come from solvers and carry their tolerance.
_PROVEN_GAP: dict[Objective, float] = {"restore": 1e-10, "loss": 1e-4, "balance": 1e-4}


class LimitSettings(NamedTuple):
    """The user's settings for limits. A field is None where the user has not given it."""

    v_min_pu: float | None = None
    v_max_pu: float | None = None
    mode: LimitMode | None = None
    brief_v_max_pu: float | None = None


def default_budget_s(method: MethodName) -> float:
    return 1.0 if method == "auto" else 60.0


class Message(BaseModel):
    """The base of every model that programs exchange.

    Unknown fields are ignored, so that a later release can add fields.
    """

    model_config = ConfigDict(frozen=True, extra="ignore", allow_inf_nan=False)


class Step(Message):
    """One switching operation."""

    switch: Id = Field(description="The switch's id")
    action: Action = Field(description="The operation")


class SourceStep(Message):
    """A change in a source's role during a plan."""

    source: Id = Field(description="The source's id")
    action: SourceAction = Field(
        description="`start` forms an island, and `stop` ends it. `follow` hands the voltage over"
        " to the live system that the island has just joined"
    )
    after_steps: int = Field(
        description="How many of the plan's switching steps come before this one"
    )


class SettingStep(Message):
    """A change of a breaker's setting group, made before the close that reverses its feed."""

    switch: Id = Field(description="The breaker's id")
    setting_group: int = Field(description="The group to put in force")
    after_steps: int = Field(
        description="How many of the plan's switching steps come before this one"
    )


class CrewStage(Message):
    """The second stage of a plan, in which crews operate manual switches."""

    after_steps: int = Field(description="How many of the plan's steps the remote stage has")
    manual: tuple[Id, ...] = Field(description="The switches that crews operate")
    remote_served_kw: float = Field(description="The load that has supply after the remote stage")


class LoadStep(Message):
    """A change in the limit of a curtailable load."""

    load: Id = Field(description="The load's id")
    p_kw: float | None = Field(
        description="The new limit. Null means that the load is no longer curtailed"
    )


class Violation(Message):
    """A limit that a network state exceeds, or a rule that it breaks."""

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
        "interrupting",
        "pickup",
        "reach",
        "angle",
    ] = Field(description="What is wrong")
    elements: tuple[str, ...] = Field(
        description="The element concerned, or the branches of a loop"
    )
    value: float | None = Field(
        None,
        description="Voltage in pu, loading or unbalance as a fraction, a load step in kW, an angle"
        " in degrees, or for protection a current in A",
    )
    limit: float | None = Field(None, description="The limit, in the same unit as `value`")
    measured: bool = Field(
        False, description="True if a meter gave the value, and false if the power flow did"
    )

    def __str__(self) -> str:
        kind = "measured " * self.measured + _KINDS.get(self.kind, self.kind.replace("_", " "))
        return f"{kind} at {', '.join(self.elements)}{self.figures}"

    @property
    def figures(self) -> str:
        """The value and the limit as text for people, or an empty string if there is no value."""
        if self.value is None:
            return ""
        if self.kind == "overload":
            is_source = self.elements[0].startswith("source:")
            return f": {self.value:.2%} of {'what it can give' if is_source else 'its rating'}"
        if self.kind == "unbalance":
            return f": {self.value:.2%} against {self.limit:.2%}"
        if self.kind == "load_step":
            return f": {self.value:,.1f} against {self.limit:,.1f} kW"
        if self.kind in ("interrupting", "pickup", "reach"):
            return f": {self.value:,.0f} against {self.limit:,.0f} A"
        if self.kind == "angle":
            return f": {self.value:.1f} against {self.limit:g} degrees"
        return f": {self.value:.4f} against {self.limit:g} pu"


class Leaning(Message):
    """One kind of normal limit that a plan exceeds, with the allowance that permits it."""

    allowance: Allowance = Field(
        description="`emergency` and `brief` are those limits. `as_found` is a violation from"
        " before the fault. `service` is a service transformer or a secondary, which no switching"
        " can relieve"
    )
    count: int = Field(
        description="How many elements exceed this kind of limit under this allowance"
    )
    worst: Violation = Field(description="The element that is furthest past its normal limit")
    allowed: float | None = Field(
        description="The value that the allowance permits at that element, or null if it permits"
        " any"
    )

    def __str__(self) -> str:
        form = "{:.2%}" if self.worst.kind in ("overload", "unbalance") else "{:.4g} pu"
        allowed = "" if self.allowed is None else f", where {form.format(self.allowed)} is allowed"
        more = f", and at {self.count - 1} more" * (self.count > 1)
        return f"{_ALLOWANCES[self.allowance]}: {self.worst}{allowed}{more}"


class Wait(Message):
    """A pause in which regulators and capacitors settle. Without it the next step is unsafe."""

    after_steps: int = Field(
        description="How many of the plan's switching steps come before the pause"
    )
    seconds: float = Field(description="The longest that the devices should need")


class Dark(Message):
    """The loads that a plan leaves without supply for one cause."""

    cause: DarkCause = Field(description="Why the loads have no supply")
    reason: str = Field(description="The cause in words, which may change between releases")
    loads: tuple[Id, ...] = Field(description="The ids of the loads")
    notes: tuple[str, ...] = Field(
        (),
        description="For the cause `limit`: which limit forbids each of up to three further closes,"
        " where that is known",
    )


class WorstCase(Message):
    """The demands, within their ranges, that bring a plan's final state nearest to a limit."""

    holds: bool = Field(
        description="False if a limit can be exceeded. That risk was there before the plan, and the"
        " plan does not add to it"
    )
    limit: Violation = Field(description="The limit that has the least of its headroom left")
    margin: float = Field(
        description="The distance to that limit, in the limit's unit. It is negative past the limit"
    )
    deviating: int = Field(description="How many loads and sources are off their nominal power")
    factors: dict[str, float] = Field(
        description="The multiple of nominal power for each of the 20 elements that deviate most"
    )


class Output(Message):
    """The power that a source gives."""

    p_kw: float = Field(description="Active power")
    q_kvar: float = Field(description="Reactive power")


class Island(Message):
    """A part of the network that DER supply with no grid."""

    reference: Id = Field(
        description="The source that holds the island's voltage. The other sources follow it"
    )
    served_kw: float = Field(description="The load that the island serves")
    outputs: dict[str, Output] = Field(
        description="The output of each source at the end, by its id"
    )


class IslandSolve(Message):
    """The result of the method `sdp` or `milp` for one island.

    The figures hold only for the radial topology that was chosen for the island.
    """

    reference: Id = Field(description="The source that holds the island's voltage")
    solver: str = Field(description="The name of the solver")
    objectives: tuple[float, ...] = Field(description="The model's objective at each iteration")
    criterion_holds: bool | None = Field(
        None, description="True if the loads served meet the optimality criterion of Wang et al."
    )
    dropped: tuple[Id, ...] = Field(
        (), description="The switches of loads that the model chose and the AC checker refused"
    )
    rank_ratio: float | None = Field(
        None,
        description="The largest ratio of second to first eigenvalue in the optimal power flow. At"
        " 0 the relaxation is exact",
    )
    outputs: dict[str, Output] = Field(
        {}, description="Each source's output in the optimal power flow. These are not set-points"
    )
    v_range_pu: tuple[float, float] | None = Field(
        None, description="The lowest and the highest voltage to ground in the optimal power flow"
    )


class Relaxed(Message):
    """The result of the method `misocp` or `qc`, which relaxes the whole network's power flow."""

    finished: bool = Field(
        description="True if the relaxation was solved to optimality within the budget"
    )
    topology: Topology = Field(
        description="What became of the relaxation's best topology. `taken`: the plan uses it."
        " `beaten`: the search found a better one. `repaired`: it failed the AC check, and the"
        " search mended it. `none`: there was none"
    )


class Iteration(Message):
    """One iteration of the method `ccg`, with its bounds on the worst-case weighted load.

    The bounds hold in the method's linear model of the network.
    """

    whole_loads: bool = Field(
        description="If false, the model may pick up a fraction of a dark load"
    )
    lower: float | None = Field(
        description="The lower bound. It is null until some switching holds in every scenario"
    )
    upper: float = Field(description="The upper bound")
    scenarios: int = Field(
        description="How many scenarios the master problem has, the nominal one included"
    )


class ChanceSolve(Message):
    """The result of the method `chance`."""

    samples: int = Field(
        description="How many samples of demand were drawn. It is 0 where nothing is uncertain"
    )
    epsilon: float = Field(
        description="The bound that the samples give on the probability that some bus lacks power"
    )
    margin_kw: float | None = Field(
        description="The least spare capacity of any rated branch, in the method's model"
    )
    ac_margin_kw: float | None = Field(
        description="The least spare capacity by AC power flow, at the forecast demand"
    )
    relaxed_bound: float | None = Field(
        description="The objective that no plan within the model can beat"
    )
    fractions: int = Field(
        description="How many on/off statuses the relaxation left between 0 and 1"
    )
    rounding: Rounding = Field(
        description="How those statuses were made whole: rounded at the threshold, rounded down, or"
        " repaired by the search"
    )
    repairs: int = Field(
        description="How many rounds of further curtailment the AC check made necessary"
    )
    ac_samples: int = Field(description="How many fresh samples the final state passed in AC")


class Method(Message):
    """What a published method reports about its solve."""

    name: MethodName = Field(description="The method")
    islands: tuple[IslandSolve, ...] = Field(
        (), description="From `sdp` and `milp`: the result for each island"
    )
    relaxed: Relaxed | None = Field(
        None, description="From `misocp` and `qc`: the result of the relaxation"
    )
    iterations: tuple[Iteration, ...] = Field(
        (), description="From `ccg`: the bounds at each iteration"
    )
    chance: ChanceSolve | None = Field(None, description="From `chance`: the risk and the margins")
    warnings: tuple[str, ...] = Field(
        (), description="Sentences on anything that weakens the result"
    )


class Plan(Message):
    """A switching order that has passed the AC checker, with the state that it leads to."""

    id: str | int = Field("", description="The id of the case, as given in `--cases`")
    open: tuple[str, ...] = Field(description="Every switch that is open at the end")
    steps: tuple[Step, ...] = Field(description="The switching operations, in order")
    served_kw: float = Field(
        description="The nominal load that has supply at the end. Net generation does not count as"
        " load"
    )
    loss_kw: float = Field(description="The loss at the end")
    operations: int = Field(description="The number of switching operations")
    goal: Objective = Field("restore", description="What the plan optimises")
    objective: float = Field(
        description="The value reached: weighted load for `restore`, kW for `loss`, or the highest"
        " loading for `balance`"
    )
    bound: float = Field(
        description="For `restore`, no plan serves more. For `loss` and `balance`, no plan that"
        " serves as much is lower, and 0 means that no bound is known"
    )
    gap: float = Field(
        0.0,
        description="The distance from `objective` to `bound`, divided by the larger of the two",
    )
    proven: bool = Field(
        description="True if the objective meets the bound, which for `loss` and `balance` is"
        " within 0.01%"
    )
    solve_ms: float = Field(description="The time for all the work on the case, without start-up")
    violations: tuple[Violation, ...] = Field(
        (),
        description="The worst 20 violations that remain: as-found ones, and those that no"
        " permitted switching can mend",
    )
    leans_on: tuple[Leaning, ...] = Field(
        (), description="The normal limits that the plan exceeds, and what allows that"
    )
    dark: tuple[Dark, ...] = Field(
        (), description="The loads left without supply, grouped by cause"
    )
    waits: tuple[Wait, ...] = Field((), description="The pauses for regulators and capacitors")
    taps: dict[str, int] = Field({}, description="The tap of each regulator at the end, by its id")
    capacitors: dict[str, bool] = Field(
        {}, description="Whether each switched capacitor is on at the end, by its id"
    )
    worst_case: WorstCase | None = Field(
        None, description="The nearest approach to a limit, where demands have ranges"
    )
    curtailed: dict[str, float] = Field(
        {}, description="The final limit in kW of each curtailed load, by its id"
    )
    pickup_kw: dict[str, float] = Field(
        {},
        description="The limits that hold during the switching, where they differ from `curtailed`",
    )
    raises: tuple[LoadStep, ...] = Field(
        (),
        description="The moves that take the limits from `pickup_kw` to `curtailed`, one at a time,"
        " after the last switching step",
    )
    source_steps: tuple[SourceStep, ...] = Field(
        (), description="The starts, stops and hand-overs of sources"
    )
    setting_steps: tuple[SettingStep, ...] = Field(
        (), description="The changes of breakers' setting groups"
    )
    crew_stage: CrewStage | None = Field(
        None,
        description="With `--crews`: where the second stage begins, if crews can bring back more."
        " `steps` and the figures then cover both stages",
    )
    islands: tuple[Island, ...] = Field((), description="The islands that run at the end")
    method: Method | None = Field(
        None, description="The published method's own report. It is null for the default method"
    )

    def with_bound(self, bound: float) -> Self:
        """Returns a copy with this bound, and with the `gap` and `proven` that follow from it."""
        bound = (max if self.goal == "restore" else min)(float(bound), self.objective)
        gap = abs(bound - self.objective) / (max(abs(bound), abs(self.objective)) or 1.0)
        proven = gap <= _PROVEN_GAP[self.goal]
        return self.model_copy(update={"bound": bound, "gap": gap, "proven": proven})

    @property
    def sequence(self) -> list[Step | SourceStep]:
        """The switching steps and the sources' steps, merged in the order in which they run."""
        merged: list[Step | SourceStep] = [*self.steps]
        for step in reversed(self.source_steps):
            merged.insert(step.after_steps, step)
        return merged
