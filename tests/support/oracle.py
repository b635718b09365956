"""Makes small random networks, and finds their best plans by trying every switching state.

The power flow here is written apart from the service's, so that it is an independent check.
"""

import itertools
import random
from typing import NamedTuple

import numpy as np

from gridmend_contracts import Branch, Bus, Load, Network, Source, Switch

KV = 10.0


class State(NamedTuple):
    """The result of one switching state. `excess` has the size of each violation."""

    weighted_load: float
    loss_kw: float
    excess: dict
    live: frozenset
    peak: float  # The highest loading of a rated branch, or else the most kVA in any.
    loops: int


def random_case(seed, generation=False):
    """Returns a random network and a list of faults.

    The network has ties, one or two sources, branches with no switch, ratings and priorities.
    """
    draw = random.Random(seed)
    count, sources = draw.randint(5, 9), draw.choice([1, 1, 2])
    pairs = [(draw.randrange(max(0, bus - 3), bus), bus) for bus in range(sources, count)]
    others = [pair for pair in itertools.combinations(range(count), 2) if pair not in pairs]
    ties = draw.sample(others, draw.randint(1, 3))
    branches, switches, loads = [], [], []
    for pair in pairs + ties:
        name = "{}-{}".format(*pair)
        branches.append(
            Branch(
                id=name,
                from_bus=str(pair[0]),
                to_bus=str(pair[1]),
                r_ohm=((draw.uniform(0.3, 3),),),
                x_ohm=((draw.uniform(0.3, 2),),),
                rating_kva=draw.choice([None, None, draw.uniform(600, 2500)]),
            )
        )
        if pair in ties or pair[0] < sources or draw.random() < 0.8:
            switches.append(Switch(id=name, branch=name, closed=pair not in ties))
    for bus in map(str, range(sources, count)):
        p_kw = draw.choice([0, *[draw.uniform(50, 900)] * 5])
        if generation and draw.random() < 0.25:
            p_kw = -draw.uniform(100, 1500)
        priority = draw.choice([1, 1, 1, 10, 100])
        loads.append(Load(id=bus, bus=bus, p_kw=(p_kw,), q_kvar=(p_kw / 3,), priority=priority))
        if len(switches) < 10 and draw.random() < 0.2:
            switches.append(Switch(id=f"L{bus}", load=bus))
    network = Network(
        buses=[Bus(id=str(bus), base_kv=KV, v_min_pu=0.93) for bus in range(count)],
        branches=branches,
        switches=switches,
        loads=loads,
        sources=[Source(id=str(bus), bus=str(bus)) for bus in range(sources)],
    )
    elements = [f"bus:{bus}" for bus in range(sources, count)]
    elements += [f"branch:{branch.id}" for branch in branches]
    return network, draw.sample(elements, draw.choice([0, 1, 1, 1, 2]))


def evaluate(network, faults, opened, meshed=False):
    """Solves the state with these switches open.

    Returns None if a fault is fed, if there is no solution, or if there is a loop and `meshed` is
    false.
    """
    off = [switch for switch in network.switches if switch.id in opened]
    branches = [b for b in network.branches if b.id not in {switch.branch for switch in off}]
    live = [source.bus for source in network.sources]
    roots = len(live)
    for bus in live:
        for branch in branches:
            ends = {branch.from_bus, branch.to_bus}
            if bus in ends:
                live += ends - set(live)
    branches = [branch for branch in branches if branch.from_bus in live]
    fed = {f"bus:{bus}" for bus in live} | {f"branch:{branch.id}" for branch in branches}
    loops = len(branches) - len(live) + roots
    if (loops and not meshed) or fed & set(faults):
        return None
    loads = [ld for ld in network.loads if ld.bus in live and ld.id not in {s.load for s in off}]
    power, admittance = np.zeros(len(live), complex), np.zeros((len(live), len(live)), complex)
    for load in loads:
        power[live.index(load.bus)] += load.total_kva / 1000
    lines = [
        (b, live.index(b.from_bus), live.index(b.to_bus), complex(b.r_ohm[0][0], b.x_ohm[0][0]))
        for b in branches
    ]
    for _, i, j, z_ohm in lines:
        admittance[np.ix_([i, j], [i, j])] += np.array([[1, -1], [-1, 1]]) * KV**2 / z_ohm
    impedance, v = np.linalg.inv(admittance[roots:, roots:]), np.ones(len(live), complex)
    for _ in range(200):
        before = v.copy()
        v[roots:] = 1 - impedance @ np.conj(power / v)[roots:]
        if abs(v - before).max() < 1e-11:
            break
    else:
        return None
    excess = {bus: max(0.93 - abs(u), abs(u) - 1.05) for bus, u in zip(live, v, strict=True)}
    loss_kw = peak = 0.0
    rated = any(branch.rating_kva for branch in network.branches)
    for branch, i, j, z_ohm in lines:
        current = abs((v[i] - v[j]) * KV**2 / z_ohm)
        loss_kw += 1000 * current**2 * z_ohm.real / KV**2
        kva = 1000 * current * abs(v[[i, j]]).max()
        peak = max(peak, kva / (branch.rating_kva or np.inf) if rated else kva)
        if branch.rating_kva:
            excess[branch.id] = kva / branch.rating_kva - 1
    weighted_load = sum(max(load.p_kw[0], 0) * load.priority for load in loads)
    excess = {k: by for k, by in excess.items() if by > 1e-6}
    return State(weighted_load, loss_kw, excess, frozenset(live), peak, loops)


def exhaustive(network, faults):
    """Returns the weighted load, operations and loss in kW of the best state within limits."""
    start = {switch.id for switch in network.switches if not switch.closed}
    ids = [switch.id for switch in network.switches]
    scores = []
    for size in range(len(ids) + 1):
        for changed in itertools.combinations(ids, size):
            state = evaluate(network, faults, start ^ set(changed))
            if state and not state.excess:
                scores.append((round(state.weighted_load, 6), size, state.loss_kw))
    return min(scores, key=lambda score: (-score[0], *score[1:]))


def play(network, faults, steps, meshed=False):
    """Returns the last state of a plan, and asserts that no close on the way does harm."""
    opened = {switch.id for switch in network.switches if not switch.closed}
    state = evaluate(network, faults, opened, meshed)
    for step in steps:
        assert (step.switch in opened) == (step.action == "close")
        opened ^= {step.switch}
        before, state = state, evaluate(network, faults, opened, meshed)
        if step.action == "close":
            assert state is not None
            allowed = before.excess if before else {}
            assert all(by <= allowed.get(at, 0) + 1e-6 for at, by in state.excess.items())
    return state
