"""A source's hourly cost or emission, as a function of its output."""

from itertools import pairwise
from typing import Self

from pydantic import Field, NonNegativeFloat, model_validator

from gridmend_contracts.files import FileModel


class Curve(FileModel):
    """The cost or emission of running a source for an hour at an output of P kW.

    The amount is `per_h + per_kwh P + per_kw2h P^2`, plus the piecewise linear curve through
    `points`.
    """

    per_h: float = Field(0.0, description="The constant term")
    per_kwh: float = Field(0.0, description="The coefficient of P")
    per_kw2h: NonNegativeFloat = Field(0.0, description="The coefficient of P squared")
    points: tuple[tuple[float, float], ...] = Field(
        (),
        max_length=100,
        description="Pairs of kW and hourly amount, in rising order of kW. The curve must be"
        " convex, and its end segments are extended",
    )

    @property
    def segments(self) -> list[tuple[float, float]]:
        """The slope and the intercept of each segment. The curve is the highest of these lines."""
        slopes = [(y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in pairwise(self.points)]
        return [(slope, y - slope * x) for slope, (x, y) in zip(slopes, self.points, strict=False)]

    def at(self, p_kw: float) -> float:
        """Returns the hourly amount at this output."""
        broken = max((slope * p_kw + start for slope, start in self.segments), default=0.0)
        return self.per_h + (self.per_kwh + self.per_kw2h * p_kw) * p_kw + broken

    @model_validator(mode="after")
    def _convex(self) -> Self:
        if len(self.points) == 1 or any(a[0] >= b[0] for a, b in pairwise(self.points)):
            raise ValueError("points must be two or more, in rising order of kW")
        # Tables are rounded, so a straight line's slope may seem to fall a little.
        if any(b[0] < a[0] - 1e-4 * abs(a[0]) for a, b in pairwise(self.segments)):
            raise ValueError("points must be convex: their slope may not fall")
        return self
