"""How far a load or a renewable source may be from its nominal power."""

from typing import Self

from pydantic import Field, model_validator

from gridmend_contracts.files import FileModel


class Uncertainty(FileModel):
    """The range of a load's or a source's power, in multiples of its nominal power.

    The range must include 1. Reactive power changes by the same multiple.
    """

    low: float | None = Field(
        None,
        ge=0,
        le=100,
        description="The lowest multiple. By default, 1 - 3 `sigma`, or 1 with no `sigma`",
    )
    high: float | None = Field(
        None,
        ge=0,
        le=100,
        description="The highest multiple. By default, 1 + 3 `sigma`, or 1 with no `sigma`",
    )
    sigma: float | None = Field(
        None,
        gt=0,
        le=10,
        description="The standard deviation of a normal distribution about 1. Without it the"
        " distribution is uniform",
    )

    @property
    def span(self) -> tuple[float, float]:
        """The lowest and the highest multiple, with the defaults filled in."""
        reach = 3 * (self.sigma or 0)
        low = max(1 - reach, 0) if self.low is None else self.low
        return low, 1 + reach if self.high is None else self.high

    @model_validator(mode="after")
    def _holds_the_nominal(self) -> Self:
        low, high = self.span
        if low > high:
            raise ValueError(f"the range is empty: low, {low:g}, is above high, {high:g}")
        if not low <= 1 <= high:
            raise ValueError(
                f"the range from {low:g} to {high:g} must include 1, the nominal power"
            )
        return self
