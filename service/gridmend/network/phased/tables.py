"""`Grid.phased`: an unbalanced network as structured arrays, indexed as the grid's nodes and edges.

Units. A vector has three slots, for phases 1 to 3, and a matrix is 3 by 3. Both are zero where a
conductor is absent. Voltage is to ground, in pu of `base_kv / sqrt(3)`. Each conductor's power is
in pu of the whole `BASE_KVA`, so the sum of `V * conj(I)` compares with `Situation.power_pu`.

Edges. `feeds[k, 0]` is edge `k` fed from its from node, and `feeds[k, 1]` fed from its to node:

    V_child  = a V_parent - z I_child      I_child leaves the edge, into the child
    I_parent = c V_parent + a' I_child     I_parent enters the edge, from the parent

`a'` is the plain transpose of `a`: lines and windings are reciprocal, so three matrices suffice.
Line charging, magnetising current and taps are inside these. A switch of no impedance is `z = 0`.
A state is sound only if `edges[k].whole[direction]` holds on each of its live edges, so a live node
always has all its conductors.

Plain sweeps can diverge in two places: below a delta winding, where `z` is up to 1e5 in the zero
sequence, and above a grounded-wye to delta bank, where `c` is large. `flow.fold` removes both, by
eliminating every shunt and `c` exactly before the sweeps.

Demand. Node `i` draws `nodes[i].shunt @ V`, and the currents of
`legs[nodes[i].first_leg : nodes[i].end_leg]`. `loads.draw` adds up the legs.
"""

from typing import NamedTuple

import numpy as np

from gridmend.network.jit import Records

GROUND = 3
"""The slot at the far end of a leg that goes to ground."""
POSITIVE_SEQUENCE = np.exp(-2j * np.pi / 3 * np.arange(3))

NODE = np.dtype(
    [
        ("shunt", "c16", (3, 3)),
        ("source_v", "c16", (3,)),  # Zero where there is no grid source.
        ("first_leg", "i8"),
        ("end_leg", "i8"),
        ("unbalance_max", "f8"),  # Infinite where there is no limit.
        ("conductors", "u1"),  # Bit 0 is phase 1.
        ("count", "u1"),  # Of conductors.
        ("line_to_line", "?"),  # It has no ground reference, and two or three conductors.
    ],
    align=True,
)

FEED = np.dtype([(name, "c16", (3, 3)) for name in "azc"])

EDGE = np.dtype(
    [
        ("from_node", "i8"),
        ("s_max", "f8"),  # For all conductors together, at either end.
        ("i_max", "f8"),  # For each conductor, at either end.
        ("base_a", "f8"),  # Amperes in 1 pu at the from end.
        ("needs", "u1", (2,)),  # By direction: the parent's conductors that it uses, as bits.
        ("gives", "u1", (2,)),  # By direction: the child's conductors that it reaches.
        ("whole", "u1", (2,)),  # By direction: 1 if it gives all the conductors that the child has.
    ],
    align=True,
)

LEG = np.dtype(
    [
        ("one", "i8"),  # Current leaves this slot,
        ("other", "i8"),  # and returns to this one, or to GROUND.
        ("power", "c16"),  # Nominal, drawn at `v_base`. Generation is negative.
        ("share", "c16"),  # Its part of any change in its demand's total.
        ("v_base", "f8"),  # Its rated voltage, in the node's pu.
        ("anchor", "c16"),  # Admittance that is counted in the node's shunt, and not in the leg.
        ("response", "i8"),
        ("demand", "i8"),
    ]
)

# Each pair is for active and then reactive power. Row 0 is constant power at any voltage.
RESPONSE = np.dtype(
    [
        ("impedance", "f8", (2,)),
        ("current", "f8", (2,)),
        ("power", "f8", (2,)),
        ("exponent", "f8", (2,)),  # Of voltage, on the `power` share, from `v_min` to `v_max`.
        ("v_low", "f8"),
        ("v_min", "f8"),
        ("v_max", "f8"),
        ("v_cut", "f8"),
    ]
)


class Phased(NamedTuple):
    nodes: Records
    edges: Records
    feeds: Records
    legs: Records
    responses: Records


def bits(phases: tuple[int, ...]) -> int:
    return sum(1 << (phase - 1) for phase in phases)
