"""The forecast of loads and renewable sources that a schedule is made for."""

from typing import Annotated, Self

from pydantic import AwareDatetime, Field, model_validator

from gridmend_contracts.elements import Element, Id
from gridmend_contracts.plan import Message

MAX_PERIODS = 7 * 24 * 12
"""The most periods in a forecast: a week of five minutes each."""

_Kw = Annotated[float, Field(ge=-1e9, le=1e9)]
_Series = Annotated[tuple[_Kw, ...], Field(min_length=1, max_length=MAX_PERIODS)]


class Refuelling(Message):
    """A delivery of fuel that is expected."""

    source: Id = Field(description="The source that gets the fuel")
    at: AwareDatetime = Field(description="When the fuel is expected")
    energy_kwh: float = Field(gt=0, le=1e12, description="The energy that the fuel will give")


class Forecast(Message):
    """What the loads will draw and the renewable sources could give, over equal periods."""

    start: AwareDatetime = Field(description="When the first period begins")
    period_min: float = Field(ge=5, le=60, description="The length of each period, in minutes")
    p_kw: dict[Element, _Series] = Field(
        description="By `load:ID` or `source:ID`: the mean power of each period. Any other element"
        " keeps its present power"
    )
    repairs: dict[Element, AwareDatetime] = Field(
        {}, description="When each faulted element, or lost `source:ID`, is expected back"
    )
    refuellings: tuple[Refuelling, ...] = Field((), description="The expected deliveries of fuel")
    notes: tuple[str, ...] = Field((), description="What was filled in, left out or assumed")

    @property
    def periods(self) -> int:
        return len(next(iter(self.p_kw.values())))

    @model_validator(mode="after")
    def _equal_lengths(self) -> Self:
        if len({len(series) for series in self.p_kw.values()}) != 1:
            raise ValueError("p_kw needs at least one series, and all must have the same length")
        return self
