"""The generators, as islands see them."""

from typing import NamedTuple

from gridmend.network.jit import Complexes, Floats, Indices


class Pool(NamedTuple):
    """One entry a generator."""

    demand: Indices
    edge: Indices  # Closed while it is its island's reference. Negative if it cannot be one.
    firm_pu: Floats  # The power that it can be asked for. Zero if it gives only what it has, as PV.
    s_max_pu: Floats
    step_pu: Floats  # The most load that it takes at once.
    # What it gives at nominal frequency, and its weight in sharing the rest. Plans are made with no
    # set-points and the firm power as the weight, which loads all sources alike.
    set_pu: Complexes
    droop_pu: Floats
    rank: Indices  # Which should be the reference: the most phases, then the most power. 0 is best.
