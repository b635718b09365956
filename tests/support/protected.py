"""Small networks with protection data, and an independent judge of their switching states.

The judge adds up ohms along each path from a source, and shares no code with the service.
"""

import itertools
import math
import random

from gridmend_contracts import SettingGroup
from support.oracle import KV, evaluate, random_case

VOLTS = KV * 1000 / math.sqrt(3)


def protected(network, fault_mva=100, **switches):
    """Returns the network with these fields on its switches, which become breakers."""
    return network.model_copy(
        update={
            "switches": tuple(
                each.model_copy(update={"kind": "breaker"} | switches[each.id])
                if each.id in switches
                else each
                for each in network.switches
            ),
            "sources": tuple(
                each.model_copy(update={"fault_mva": _of(fault_mva, each.id)})
                if each.kind == "grid"
                else each
                for each in network.sources
            ),
        }
    )


def _of(given, name):
    return given[name] if isinstance(given, dict) else given


def groups(forward_a, reverse_a):
    return (
        SettingGroup(group=1, feed="forward", pickup_a=forward_a),
        SettingGroup(group=2, feed="reverse", pickup_a=reverse_a),
    )


def random_protected(seed):
    """Returns a random network in which about half of the switches are breakers, and its faults."""
    network, faults = random_case(seed)
    draw, fields = random.Random(-seed), {}
    for switch in network.switches:
        if switch.branch and draw.random() < 0.55:
            pickups = [draw.choice([draw.uniform(30, 150), draw.uniform(300, 700)]) for _ in "fr"]
            settings = draw.choice([{"pickup_a": pickups[0]}, {"setting_groups": groups(*pickups)}])
            fields[switch.id] = settings | {"interrupt_a": draw.choice([None, None, 2500])}
    mva = {source.id: draw.uniform(25, 120) for source in network.sources}
    return protected(network, mva, **fields), faults


def stresses(network, opened):
    """Returns each figure of a radial state over its limit, by rule and by switch or bus."""
    switch_on = {switch.branch: switch for switch in network.switches}
    off = {switch.load for switch in network.switches if switch.id in opened}
    ohm = {s.bus: KV**2 / s.fault_mva * (1 + 10j) / abs(1 + 10j) for s in network.sources}
    found, pickup_at, fed = {}, {}, []
    for bus in (waiting := [*ohm]):
        for branch in network.branches:
            switch, ends = switch_on.get(branch.id), {branch.from_bus, branch.to_bus}
            if bus not in ends or ends <= {*ohm} or (switch and switch.id in opened):
                continue
            (far,), own_ohm = ends - {bus}, complex(branch.r_ohm[0][0], branch.x_ohm[0][0])
            waiting.append(far)
            ohm[far], pickup_at[far], own_a = ohm[bus] + own_ohm, pickup_at.get(bus, 0), None
            if switch and switch.kind == "breaker":
                own_a = switch.pickup_a or switch.setting_groups[bus == branch.to_bus].pickup_a
                pickup_at[far] = own_a
                rating_a = switch.interrupt_a or math.inf
                found["interrupting", switch.id] = VOLTS / abs(ohm[bus]) / rating_a
            found["reach", far] = 1.5 * pickup_at[far] / (VOLTS / abs(ohm[far]) * math.sqrt(3) / 2)
            fed.append((bus, far, own_ohm, switch, own_a))
    volts = dict.fromkeys(ohm, VOLTS)
    for _ in range(40):
        amperes = dict.fromkeys(ohm, 0)
        for load in network.loads:
            if load.bus in ohm and load.id not in off:
                amperes[load.bus] += (load.total_kva * 1000 / 3 / volts[load.bus]).conjugate()
        for near, far, *_ in reversed(fed):
            amperes[near] += amperes[far]
        for near, far, own_ohm, *_ in fed:
            volts[far] = volts[near] - own_ohm * amperes[far]
    return found | {("pickup", s.id): abs(amperes[far]) / a for _, far, _, s, a in fed if a}


def allowances(network):
    """Returns how far each rule may be broken: as in the normal state, plus 3%."""
    normal = {switch.id for switch in network.switches if not switch.closed}
    return {at: 1.03 * ratio for at, ratio in stresses(network, normal).items() if ratio > 1}


def is_protected(network, opened, allowed):
    return all(ratio <= allowed.get(at, 1) for at, ratio in stresses(network, opened).items())


def most_load(network, faults):
    """Returns the weighted load of the best state within limits, with protection and without."""
    ids, allowed = [switch.id for switch in network.switches], allowances(network)
    states = []
    for size in range(len(ids) + 1):
        for opened in itertools.combinations(ids, size):
            if (state := evaluate(network, faults, opened)) and not state.excess:
                states.append((state.weighted_load, opened))
    states.sort(reverse=True)
    best = next(load for load, opened in states if is_protected(network, opened, allowed))
    return best, states[0][0]
