"""The data on generators that island planning and the island power flow need."""

from typing import NamedTuple

from gridmend.network.jit import Complexes, Floats, Indices, Mask


class Pool(NamedTuple):
    """The generators that can supply islands. Each array has one entry for each generator."""

    demand: Indices
    edge: Indices  # Its start edge, closed while it is a reference. Negative if not grid-forming.
    firm_pu: Floats  # The power that a plan may count on. Zero if it cannot be dispatched, like PV.
    s_max_pu: Floats
    step_pu: Floats  # The largest load step that it can take.
    # Its output at nominal frequency, and its weight in sharing the remaining load by droop. Plans
    # use zero and the firm power, which loads all sources to the same fraction of their firm power.
    set_pu: Complexes
    droop_pu: Floats
    rank: Indices  # Its rank as a reference, by most phases and then most power. 0 is the best.
    charge_pu: Floats | float = 0.0  # The most power that it may absorb. Only storage has any.
    running: Mask | bool = True  # A generator that is not running gives nothing, even while live.
