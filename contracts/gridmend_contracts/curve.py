"""What a source costs or emits in an hour, by its output."""

from itertools import pairwise
from typing import Self

from pydantic import Field, NonNegativeFloat, model_validator

from gridmend_contracts.files import FileModel


class Curve(FileModel):
    """`per_h + per_kwh P + per_kw2h P^2` at P kW, plus the broken line through `points`."""

    per_h: float = 0.0
    per_kwh: float = 0.0
    per_kw2h: NonNegativeFloat = 0.0
    points: tuple[tuple[float, float], ...] = Field(
        (), max_length=100, description="kW and the amount an hour. The end segments run on"
    )

    @property
    def segments(self) -> list[tuple[float, float]]:
        """The slope of each, and its value at no output. The broken line is their maximum."""
        slopes = [(y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in pairwise(self.points)]
        return [(slope, y - slope * x) for slope, (x, y) in zip(slopes, self.points, strict=False)]

    def at(self, p_kw: float) -> float:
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
