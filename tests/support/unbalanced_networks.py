"""Small three-phase networks that several of the simulator's tests use."""

import math

import numpy as np

from gridmend_contracts import Network

ALL = [1, 2, 3]
KV = 10 * math.sqrt(3)


def line(start, end, phases=ALL, ohm=0.0, **more):
    r_ohm = ohm * np.eye(len(phases))
    ends = {"id": start + end, "from_bus": start, "to_bus": end, "phases": phases}
    return ends | {"r_ohm": r_ohm.tolist(), "x_ohm": (0 * r_ohm).tolist(), **more}


def lopsided(bus=None, source=None, **branch):
    """Returns a three-phase line on which only phase 2 is loaded, with 100 A at 8 of its 10 kV."""
    return Network(
        buses=[
            {"id": "a", "base_kv": KV, "phases": ALL, "v_max_pu": 2},
            {"id": "b", "base_kv": KV, "phases": ALL, **(bus or {"v_min_pu": 0.5})},
        ],
        branches=[line("a", "b", ohm=20, **branch)],
        loads=[{"id": "b", "bus": "b", "phases": [2, 1], "p_kw": [800, 0]}],
        sources=[{"id": "a", "bus": "a", "phases": ALL, **(source or {})}],
    )
