"""The overcurrent settings of a breaker, a recloser or a fuse."""

from typing import Literal

from pydantic import Field, PositiveFloat

from gridmend_contracts.files import FileModel

Feed = Literal["forward", "reverse"]
"""The direction in which a switch is fed. `forward` is from its branch's from bus."""


class SettingGroup(FileModel):
    """The settings that a relay must have in force while it is fed in one direction."""

    group: int = Field(ge=0, le=999, description="The group's number in the relay")
    feed: Feed = Field(
        description="`forward` if the supply comes from the branch's from bus, and else `reverse`"
    )
    pickup_a: PositiveFloat | None = Field(
        None, description="The phase overcurrent pickup. By default, the switch's own `pickup_a`"
    )
    ground_pickup_a: PositiveFloat | None = Field(
        None, description="The ground overcurrent pickup. By default, the switch's own"
    )
