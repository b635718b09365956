"""The schedule of loads and sources over the periods of an outage."""

from pydantic import AwareDatetime, Field

from gridmend_contracts.elements import Id
from gridmend_contracts.plan import Message


class Period(Message):
    """The state of the network in one period. It has passed the AC checker."""

    start: AwareDatetime = Field(description="When the period begins")
    served: tuple[Id, ...] = Field(description="The loads that have supply")
    p_kw: dict[Id, float] = Field(
        description="The power of each running source. Storage is negative while it charges"
    )
    q_kvar: dict[Id, float] = Field({}, description="The reactive power of each running source")
    curtailed_kw: dict[Id, float] = Field(
        {}, description="The power that each running renewable source could give, and does not"
    )
    references: tuple[Id, ...] = Field(
        (), description="The sources that hold the voltage of an island"
    )
    open: tuple[Id, ...] = Field((), description="Every switch that is open")
    energy_kwh: dict[Id, float] = Field(
        {}, description="The fuel or charge that each source has left at the end of the period"
    )
    served_kw: float = Field(0.0, description="The forecast power of the loads that are served")
    demand_kw: float = Field(0.0, description="The forecast power of all loads")
    loss_kw: float = Field(0.0, description="The loss in lines and transformers")


class Schedule(Message):
    """Which loads are served and which sources run, period by period."""

    solve_ms: float = Field(description="The time taken to make the schedule")
    objective: float = Field(
        description="The weighted kWh served, or the weighted load-hours where the network counts"
        " loads"
    )
    bound: float = Field(description="No schedule has a higher objective than this")
    gap: float = Field(description="How far the objective is below the bound, as a share of it")
    period_min: float = Field(description="The length of each period, in minutes")
    periods: tuple[Period, ...] = Field(description="The periods, in order")
    critical: tuple[Id, ...] = Field((), description="The loads that have the highest priority")
    critical_h: float | None = Field(
        None,
        description="The hours of supply left to the critical loads that a source can reach. It is"
        " null if no end is in sight, as on the grid",
    )
    notes: tuple[str, ...] = Field((), description="What was assumed, and any rule that was broken")
