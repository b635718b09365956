"""A baseline for `dispatch.py`: pymoo's genetic algorithm NSGA-II, minimising cost and loss.

The Newton power flows of a whole generation are solved together.
"""

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.optimize import minimize

from gridmend.dispatch.opf.costs import hourly
from gridmend.dispatch.opf.flow import State, admittance, excesses, loss_kw

POPULATION, GENERATIONS = 50, 220  # The paper's settings for 30 and 57 buses.


class Dispatching(Problem):
    """The optimal power flow as NSGA-II solves it.

    The variables are generator powers and voltages, taps and compensators. A bus may have at most
    one generator.
    """

    def __init__(self, system):
        self.system, self.at = system, system.source_bus
        self.others = np.delete(np.arange(len(self.at)), system.references)
        ranges = (
            system.p_range[:, self.others],
            system.v_range[:, self.at],
            system.tap_range,
            system.compensator_range,
        )
        self.cuts = np.cumsum([part.shape[1] for part in ranges])[:-1]
        low, high = np.hstack(ranges)
        super().__init__(n_var=len(low), n_obj=2, n_ieq_constr=1, xl=low, xu=high)

    def _evaluate(self, x, out, *_, **__):
        system, count = self.system, len(self.system.buses)
        p, held, taps, kvar = np.split(x, self.cuts, axis=1)
        settings = list(zip(taps, kvar, strict=True))
        y = np.array([admittance(system, State(None, None, *each)).toarray() for each in settings])
        v, wanted = np.ones((len(x), count), complex), np.tile(-system.load, (len(x), 1))
        v[:, self.at] = held
        wanted[:, self.at[self.others]] += p
        power, solved = self._flows(y, v, wanted)
        rows = []
        for own_v, output, each in zip(v, (power + system.load)[:, self.at], settings, strict=True):
            state = State(own_v, output, *each)
            p_kw = {
                s.id: kw
                for s, kw in zip(system.sources, output.real * system.base_kva, strict=True)
            }
            broken = sum((excess - 1e-6).clip(0).sum() for *_, excess in excesses(system, state))
            rows.append((hourly(system.sources, p_kw).cost, loss_kw(system, state), broken))
        table = np.where(solved[:, None], rows, 1e9)
        out["F"], out["G"] = table[:, :2], table[:, 2:]

    def _flows(self, y, v, wanted):
        buses = np.arange(v.shape[1])
        angles, sizes = np.delete(buses, self.at[self.system.references]), np.delete(buses, self.at)
        for _ in range(8):
            across = v[:, :, None] * (y * v[:, None, :]).conj()
            power = across.sum(axis=2)
            extra = power - wanted
            error = np.hstack((extra.real[:, angles], extra.imag[:, sizes]))
            if (solved := abs(error).max(axis=1) < 1e-8).all():
                break
            own = power[:, :, None] * np.eye(len(buses))
            both = np.dstack((1j * (own - across)[:, :, angles], (own + across)[:, :, sizes]))
            jacobian = np.hstack((both.real[:, angles], both.imag[:, sizes]))
            step = np.linalg.solve(jacobian, error[:, :, None])[:, :, 0].clip(-0.5, 0.5)
            v[:, angles] *= np.exp(-1j * step[:, : len(angles)])
            v[:, sizes] *= 1 - step[:, len(angles) :]
        return power, solved


def nsga_front(system):
    """Runs NSGA-II once, and returns the cost and loss of its feasible, non-dominated points."""
    result = minimize(Dispatching(system), NSGA2(POPULATION), ("n_gen", GENERATIONS), seed=1)
    return np.empty((0, 2)) if result.F is None else result.F


def coverage(ours, theirs):
    """Returns Zitzler's coverage: the share of `theirs` that a point in `ours` equals or beats."""
    return (ours[:, None] <= theirs * (1 + 1e-6)).all(axis=2).any(axis=0).mean()
