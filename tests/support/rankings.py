"""Finds the best state of a small random network for each objective, by trying every state."""

import itertools
import random
from functools import cache

from gridmend_contracts import Shunt
from support.oracle import evaluate, random_case


@cache
def _states(seed, generation):
    network, faults = random_case(seed, generation)
    start = {switch.id for switch in network.switches if not switch.closed}
    ids = [switch.id for switch in network.switches]
    changes = (c for size in range(len(ids) + 1) for c in itertools.combinations(ids, size))
    states = ((len(c), evaluate(network, faults, start ^ set(c), meshed=True)) for c in changes)
    return [(operations, state) for operations, state in states if state and not state.excess]


def figure(network, objective, operations, state):
    """Returns the quantity that an objective minimises once the most load is served."""
    if objective != "balance":
        return operations if objective == "restore" else state.loss_kw
    rated = any(branch.rating_kva for branch in network.branches)
    return state.peak / (1 if rated else sum(abs(load.total_kva) for load in network.loads))


def optimum(seed, generation, meshed, objective, cap=99):
    """Returns the highest weighted load, and the lowest `figure` among states that reach it."""
    network, _ = random_case(seed, generation)
    states = [s for s in _states(seed, generation) if (meshed or not s[1].loops) and s[0] <= cap]
    weighted_load = max(state.weighted_load for _, state in states)
    return weighted_load, min(
        figure(network, objective, *s) for s in states if s[1].weighted_load > weighted_load - 1e-6
    )


def with_everything(network, seed):
    """Adds taps, phase shifts, charging, ampere ratings, a capacitor and unequal sources."""
    draw = random.Random(seed)
    branches = [
        branch.model_copy(
            update=draw.choice(
                [
                    {},
                    {"tap": draw.uniform(0.98, 1.02), "shift_deg": draw.uniform(-1, 1)},
                    {"b_us": ((draw.uniform(100, 2000),),), "rating_a": draw.uniform(60, 200)},
                ]
            )
        )
        for branch in network.branches
    ]
    sources = [s.model_copy(update={"v_pu": draw.uniform(1, 1.02)}) for s in network.sources]
    shunts = (Shunt(id="c", bus=network.buses[-1].id, q_kvar=(-300,)),)
    parts = {"branches": tuple(branches), "sources": tuple(sources), "shunts": shunts}
    return network.model_copy(update=parts)
