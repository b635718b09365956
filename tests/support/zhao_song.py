"""Zhao and Song's model of their seven-node feeder, from Table II of their paper.

The model is written apart from the service's code, so that it is an independent check.
"""

import itertools

import numpy as np
from scipy.optimize import linprog

from gridmend_contracts import Uncertainty

LINES = [(0, 1), (1, 2), (1, 3), (1, 4), (2, 5), (2, 6)]
GENERATION_KW = np.array([1, 0, 2, 6, 6, 6, 6.0])
PRIORITY = np.array([1, 0.8, 0.7, 0.6, 0.5, 0.2, 0.1])
RATING_KW, LEAST_KW, MOST_KW = 2.0, 2.0, 5.0
LEAVING = np.array([[(bus == i) - (bus == j) for i, j in LINES] for bus in range(7)], float)


def most_served(renewable_kw, margin_kw, on=(1,) * 7, least_kw=LEAST_KW):
    """Returns the most weighted load that can be served with the loads in `on` switched on.

    Returns None if those loads cannot all have their minimum power.
    """
    bounds = [(least_kw * s, MOST_KW * s) for s in on] + [(0, kw) for kw in GENERATION_KW]
    bounds += [(margin_kw - RATING_KW, RATING_KW - margin_kw)] * 6
    balance = np.hstack((np.eye(7), -np.eye(7), LEAVING))
    found = linprog([*-PRIORITY, *[0] * 13], balance, renewable_kw, bounds=bounds)
    return -found.fun if found.success else None


def most_served_of_any_loads(renewable_kw, margin_kw):
    served = (
        most_served(renewable_kw, margin_kw, on) for on in itertools.product((0, 1), repeat=7)
    )
    return max(value for value in served if value is not None)


def imbalance_rate(load_kw, margin_kw, count, seed):
    """Returns the share of new random samples of renewable output in which a node runs short.

    The line flows are fixed at those that give the tightest node the most spare power.
    """
    rows = np.hstack((LEAVING, np.ones((7, 1))))
    bounds = [(margin_kw - RATING_KW, RATING_KW - margin_kw)] * 6 + [(None, None)]
    flows = linprog([0] * 6 + [-1], rows, GENERATION_KW - load_kw, bounds=bounds).x[:6]
    renewable_kw = np.random.default_rng(seed).normal(2, 0.2, (count, 7)).clip(0)
    return (GENERATION_KW + renewable_kw - LEAVING @ flows < load_kw).any(axis=1).mean()


def changed(network, most_kw=MOST_KW, least_kw=LEAST_KW, generation_kw=GENERATION_KW, res=(2, 0.2)):
    """Returns the bundled feeder with other figures.

    `res` is the mean and the standard deviation of each renewable source's output.
    """
    update = {"p_kw": (most_kw,), "min_kw": least_kw}
    loads = tuple(load.model_copy(update=update) for load in network.loads)
    fuel, *_, sun = network.sources
    spread = Uncertainty(sigma=res[1] / res[0])
    sources = [
        fuel.model_copy(update={"id": f"dg{bus}", "bus": str(bus), "rating_kw": float(kw)})
        for bus, kw in enumerate(generation_kw, 1)
        if kw
    ] + [
        sun.model_copy(
            update={"id": f"res{bus}", "bus": str(bus), "p_kw": (res[0],), "uncertainty": spread}
        )
        for bus in range(1, 8)
    ]
    return network.model_copy(update={"loads": loads, "sources": tuple(sources)})
