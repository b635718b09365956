"""The options of the chance-constrained method."""

from pydantic import Field

from gridmend_contracts.files import FileModel

MAX_SAMPLES = 10_000_000


class ChanceOptions(FileModel):
    """The options of `--method chance`, which plans for a stated risk and not for the worst case.

    The risk is that demand turns out higher, or generation lower, than the plan can carry.
    """

    epsilon: float = Field(
        0.01,
        gt=0,
        lt=1,
        description="the accepted probability that some bus lacks power",
    )
    beta: float = Field(
        0.05,
        gt=0,
        lt=1,
        description="the accepted probability that the samples understate that risk",
    )
    preference: float = Field(
        1.0, ge=0, le=1, description="the weight on load served; spare line capacity gets the rest"
    )
    least_margin_kw: float = Field(
        0.0, ge=0, description="the kW that every rated branch must keep spare"
    )
    shed_for_margin: bool = Field(
        False,
        description="allow disconnecting loads, and not only curtailing them, to gain spare line"
        " capacity",
    )
    threshold: float = Field(
        0.6,
        gt=0,
        lt=1,
        description="a relaxed on/off status is rounded to on from this value up",
    )
    seed: int = Field(0, ge=0, description="the seed for the random samples")
    samples: int | None = Field(
        None,
        ge=1,
        le=MAX_SAMPLES,
        description="the number of samples, in place of the number that epsilon and beta need",
    )
