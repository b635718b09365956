"""The options of the chance-constrained method."""

from pydantic import Field

from gridmend_contracts.files import FileModel

MAX_SAMPLES = 10_000_000


class ChanceOptions(FileModel):
    epsilon: float = Field(0.01, gt=0, lt=1, description="the chance of an imbalance to accept")
    beta: float = Field(
        0.05, gt=0, lt=1, description="the chance that the samples mislead about epsilon"
    )
    preference: float = Field(
        1.0, ge=0, le=1, description="the weight of load served; the line margin gets the rest"
    )
    least_margin_kw: float = Field(0.0, ge=0, description="what every rated branch must keep spare")
    shed_for_margin: bool = Field(
        False, description="let the preference disconnect loads, and not only curtail them"
    )
    threshold: float = Field(
        0.6, gt=0, lt=1, description="a relaxed status from this up is rounded to 1"
    )
    seed: int = Field(0, ge=0, description="of the samples")
    samples: int | None = Field(
        None, ge=1, le=MAX_SAMPLES, description="in place of the count from epsilon and beta"
    )
