"""Models loads, generators and shunts as legs.

A leg is a single-phase element between two conductors of one node. For example, a three-phase delta
load has three legs, each between two phases.
"""

import math
from collections.abc import Iterator

import numpy as np

from gridmend.network.conductors import GROUND, NEUTRAL, slot_of
from gridmend.network.jit import Complexes, Floats, Indices, Records, records
from gridmend.network.units import BASE_KVA, base_ohm
from gridmend_contracts import Load, Network, Response, Source
from gridmend_contracts.parts import AtBus

LEG = np.dtype(
    [
        ("node", "i8"),
        ("one", "i8"),  # The slot of the conductor that the current leaves.
        ("other", "i8"),  # The slot of the conductor that the current returns to.
        ("power", "c16"),  # The nominal power drawn at `v_base`. Generation is negative.
        ("share", "c16"),  # The leg's share of any change in its load's or generator's power.
        ("v_base", "f8"),  # Its rated voltage, in the node's pu.
        ("anchor", "c16"),  # The part of its admittance that is put in the network's matrix.
        ("response", "i8"),
        ("demand", "i8"),
        ("holder", "i8"),  # Its generator's row in `Circuit.holders`, or -1.
    ]
)

# How a load's power depends on voltage (a ZIP or exponential model). Each pair is for active and
# then reactive power. Row 0 of the table is constant power at any voltage.
RESPONSE = np.dtype(
    [
        ("impedance", "f8", (2,)),
        ("current", "f8", (2,)),
        ("power", "f8", (2,)),
        ("exponent", "f8", (2,)),  # Of voltage. Applies to `power`, from `v_min` to `v_max`.
        ("v_low", "f8"),
        ("v_min", "f8"),
        ("v_max", "f8"),
        ("v_cut", "f8"),
    ]
)

# `capacitor` is the shunt's index among the switched capacitors, or -1 for a fixed shunt.
SHUNT = np.dtype([*((name, "i8") for name in ("node", "one", "other", "capacitor")), ("y", "c16")])

HOLDER = np.dtype([("node", "i8"), ("v_pu", "f8"), ("q_min_pu", "f8"), ("q_max_pu", "f8")])

_SQRT3 = math.sqrt(3)
_SHARES = {"impedance": (1.0, 0.0, 0.0), "current": (0.0, 1.0, 0.0)}
_CONSTANT_POWER = ((0, 0), (0, 0), (1, 1), (0, 0), 0, 0, math.inf, 0)

_Leg = tuple[int, int, complex, float]  # The two slots, the power and the rated voltage.


def shunt_legs(network: Network, node_of: dict[str, int], balanced: bool) -> Records:
    """Returns `SHUNT` records for the shunts and for the neutrals' earthing impedances."""
    switched = {shunt.id: at for at, shunt in enumerate(network.capacitors)}
    rows = [
        (node_of[f"bus:{s.bus}"], one, other, switched.get(s.id, -1), power.conjugate() / v_base**2)
        for s in network.shunts
        for one, other, power, v_base in _legs(s)
    ]
    for node, bus in enumerate(network.buses):
        if ohm := complex(*(bus.earthing_ohm or ())):
            rows.append((node, NEUTRAL, GROUND, -1, base_ohm(bus.base_kv, balanced) / ohm))
    return np.array(rows, SHUNT)


def balanced_legs(demand_node: Indices, nominal_kva: Complexes) -> tuple[Records, Records]:
    """Returns a balanced network's `LEG` and `RESPONSE` tables: one constant-power leg a demand."""
    legs = records(
        len(demand_node), LEG, node=demand_node, other=GROUND, share=1, v_base=1, holder=-1
    )
    legs["power"], legs["demand"] = nominal_kva / BASE_KVA, np.arange(len(legs))
    return legs, np.array([_CONSTANT_POWER], RESPONSE)


def unbalanced_legs(
    network: Network, nodes: Records, base_kv: Floats, demand_node: Indices
) -> tuple[Records, Records]:
    """Returns the `LEG` and `RESPONSE` tables of an unbalanced network's loads and generators."""
    parts: list[Load | Source] = [*network.loads, *network.generators]
    responses: dict[Response | None, int] = {None: 0}
    floating = nodes["line_to_line"].tolist()
    rows = []
    for demand, (part, node) in enumerate(zip(parts, demand_node.tolist(), strict=True)):
        legs = list(_demand_legs(part, base_kv[node], floating[node]))
        index = responses.setdefault(part.response, len(responses))
        total = sum(power for _, _, power, _ in legs)
        for one, other, power, v_base in legs:
            share = power / total if abs(total) > 1e-12 else 1 / len(legs)
            # Where current has no other return path, the load itself fixes its star point's
            # voltage. Its nominal admittance must then be in the network's matrix.
            sets_star = power.real > 0 if other == NEUTRAL else floating[node] and other == GROUND
            anchor = power.conjugate() / v_base**2 if sets_star else 0j
            rows.append((node, one, other, power, share, v_base, anchor, index, demand, -1))
    return np.array(rows, LEG), np.array([*map(_response_row, responses)], RESPONSE)


def voltage_holders(network: Network, legs: Records, demand_node: Indices) -> Records:
    """Returns a `HOLDER` record for each generator that regulates its voltage (a PV bus).

    Also sets `holder` in the legs of those generators.
    """
    rows: list[tuple[int, float, float, float]] = []
    for demand, unit in enumerate(network.generators, len(network.loads)):
        if unit.holds_voltage:
            legs["holder"][legs["demand"] == demand] = len(rows)
            least = -math.inf if unit.q_min_kvar is None else unit.q_min_kvar
            most = math.inf if unit.q_max_kvar is None else unit.q_max_kvar
            rows.append((demand_node[demand], unit.v_pu, least / BASE_KVA, most / BASE_KVA))
    return np.array(rows, HOLDER)


def _legs(part: AtBus) -> Iterator[_Leg]:
    v_base = 1.0 if part.connection == "wye" else _SQRT3
    for at, (one, other) in enumerate(part.legs):
        kva = complex(part.p_kw[at] if part.p_kw else 0, part.q_kvar[at] if part.q_kvar else 0)
        yield slot_of(one), slot_of(other), kva / BASE_KVA, v_base


def _demand_legs(part: Load | Source, base_kv: float, floating: bool) -> Iterator[_Leg]:
    """Yields the legs of one load or generator. `floating` means that its bus is ungrounded."""
    legs = list(_legs(part))
    sign, rated_kv = 1 if isinstance(part, Load) else -1, part.rated_kv
    # Three equal wye legs of constant power leave the voltage of a floating neutral undetermined.
    # The equivalent delta draws the same power and has no neutral.
    as_delta = (
        floating and part.connection == "wye" and [leg[2] for leg in legs] == [legs[0][2]] * 3
    )
    for one, other, power, nominal in legs:
        v_base = rated_kv * _SQRT3 / base_kv if rated_kv else nominal
        if as_delta:
            yield one, (one + 1) % 3, sign * power, v_base * _SQRT3
        else:
            yield one, other, sign * power, v_base


def _response_row(response: Response | None) -> tuple[object, ...]:
    if response is None:
        return _CONSTANT_POWER
    plain = _SHARES.get(response.model, (0.0, 0.0, 1.0))
    return (
        *zip(response.zip_p or plain, response.zip_q or plain, strict=True),
        response.exponents or (0, 0),
        response.v_low_pu,
        response.v_min_pu,
        response.v_max_pu,
        response.v_cut_pu,
    )
