"""Loads, generators and shunts as legs between two conductors."""

import math
from collections.abc import Iterator

import numpy as np

from gridmend.network.jit import Complexes, Floats, Records
from gridmend.network.phased.tables import GROUND, LEG, RESPONSE
from gridmend.network.units import BASE_KVA
from gridmend_contracts import Load, Network, Response, Source
from gridmend_contracts.parts import AtBus

_SQRT3 = math.sqrt(3)
_SHARES = {"impedance": (1.0, 0.0, 0.0), "current": (0.0, 1.0, 0.0)}
_CONSTANT_POWER = ((0, 0), (0, 0), (1, 1), (0, 0), 0, 0, math.inf, 0)

_Leg = tuple[int, int, complex, float]  # Two slots, the power, and the voltage that it is for.


def add_legs(
    network: Network,
    nodes: Records,
    base_kv: Floats,
    node_of: dict[str, int],
    demand_of: dict[str, int],
) -> tuple[Records, Records]:
    """The legs and their responses. Fills in each node's shunt and span of legs."""
    shunts = nodes["shunt"]
    for shunt in network.shunts:
        for one, other, power, v_base in _legs(shunt):
            _stamp(shunts[node_of[f"bus:{shunt.bus}"]], one, other, power.conjugate() / v_base**2)

    parts: dict[str, Load | Source] = {f"load:{load.id}": load for load in network.loads}
    parts |= {f"source:{source.id}": source for source in network.sources}
    responses: dict[Response | None, int] = {None: 0}
    floating = nodes["line_to_line"].tolist()
    rows, owners = [], []
    for name, demand in demand_of.items():
        part, node = parts[name], node_of[name]
        legs = list(_demand_legs(part, base_kv[node], floating[node]))
        response = part.response if isinstance(part, Load) else None
        index = responses.setdefault(response, len(responses))
        total = sum(power for _, _, power, _ in legs)
        for one, other, power, v_base in legs:
            share = power / total if abs(total) > 1e-12 else 1 / len(legs)
            # With no other path to ground the load itself sets the neutral, so sweeps must see it.
            anchor = power.conjugate() / v_base**2 if floating[node] and other == GROUND else 0j
            if anchor:
                _stamp(shunts[node], one, other, anchor)
            rows.append((one, other, power, share, v_base, anchor, index, demand))
            owners.append(node)
    counts = np.bincount(np.array(owners, np.int64), minlength=len(nodes))
    nodes["end_leg"] = counts.cumsum()
    nodes["first_leg"] = nodes["end_leg"] - counts
    table = np.array(rows, LEG)[np.argsort(owners, kind="stable")]
    return table, np.array([_response_row(response) for response in responses], RESPONSE)


def _legs(part: AtBus) -> Iterator[_Leg]:
    for at, (one, other) in enumerate(part.legs):
        kva = complex(part.p_kw[at] if part.p_kw else 0, part.q_kvar[at] if part.q_kvar else 0)
        yield one - 1, other - 1 if other else GROUND, kva / BASE_KVA, _SQRT3 if other else 1.0


def _demand_legs(part: Load | Source, base_kv: float, floating: bool) -> Iterator[_Leg]:
    legs = list(_legs(part))
    sign, rated_kv = (1, part.rated_kv) if isinstance(part, Load) else (-1, None)
    # Three equal legs of constant power leave a floating neutral undetermined. A delta is the same
    # load without that freedom.
    as_delta = (
        floating and part.connection == "wye" and [leg[2] for leg in legs] == [legs[0][2]] * 3
    )
    for one, other, power, nominal in legs:
        v_base = rated_kv * _SQRT3 / base_kv if rated_kv else nominal
        if as_delta:
            yield one, (one + 1) % 3, sign * power, v_base * _SQRT3
        else:
            yield one, other, sign * power, v_base


def _stamp(shunt: Complexes, one: int, other: int, admittance: complex) -> None:
    shunt[one, one] += admittance
    if other != GROUND:
        shunt[other, other] += admittance
        shunt[one, other] -= admittance
        shunt[other, one] -= admittance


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
