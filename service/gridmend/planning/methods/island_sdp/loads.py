"""Stage 2: chooses the loads that one island serves, and solves the optimal power flow for them."""

from dataclasses import dataclass

import numpy as np

from gridmend.network.jit import Floats, Mask
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend.network.units import BASE_KVA
from gridmend.planning.methods.island_sdp.equations import Equations, build_equations
from gridmend.planning.methods.island_sdp.fixing import Round, fix_loads
from gridmend.planning.methods.island_sdp.programs import Relaxation, solve_linear
from gridmend.planning.methods.island_sdp.solution import at_limit
from gridmend.planning.methods.island_sdp.tree import Layout

# A kW of loss costs this share of the least valuable kW of load, which is too little to shed load
# for.
_LOSS_SHARE = 0.1
_OPF_WEIGHT = 100.0  # Scales a loss in pu to about 1, which suits the solver's tolerances.


@dataclass(frozen=True, eq=False)
class Choice:
    """The loads chosen for one island, in `rounds[-1].served`, and the model that chose them."""

    model: Equations
    rounds: tuple[Round, ...]  # Empty if no solve finished.
    relaxation: Relaxation | None = None  # None for the linear form.

    def optimal_flow(self, served: Mask, deadline: float) -> Floats | None:
        """Returns the solved vector x that serves exactly these loads with the least loss.

        Returns None for the linear form, and if the solve fails or runs out of time.
        """
        if self.relaxation is None:
            return None
        none = np.zeros(len(served), bool)
        return self.relaxation.solve(served, none, np.zeros(len(served)), _OPF_WEIGHT, deadline)


def choose_linear(grid: Grid, situation: Situation, layout: Layout, deadline: float) -> Choice:
    """Chooses whole loads with the lossless MILP."""
    model = build_equations(grid, situation, layout, linear=True)
    nodes = grid.ends[1, layout.loads]
    weighted_load = grid.weighted_load[nodes]
    served = solve_linear(model, weighted_load, grid.load_kw[nodes], deadline)
    if served is None:
        return Choice(model, ())
    total = float(weighted_load[served].sum())
    return Choice(model, (Round(served, ~served, None, total, total),))


def choose_relaxed(grid: Grid, situation: Situation, layout: Layout, deadline: float) -> Choice:
    """Chooses loads by solving the SDP and fixing some of them, until no fraction is left."""
    model = build_equations(grid, situation, layout, linear=False)
    nodes = grid.ends[1, layout.loads]
    weighted_load, relaxation = grid.weighted_load[nodes], Relaxation(model, len(nodes))
    served, free = np.zeros(len(nodes), bool), weighted_load > 0
    rounds: list[Round] = []
    while not rounds or rounds[-1].step is not None:
        # Only the loads that are still free set the scale, so small ones stay above the tolerances.
        scale = weighted_load[free].max() if free.any() else 1.0
        per_pu = weighted_load[free] / scale * BASE_KVA / grid.load_kw[nodes[free]]
        loss_weight = _LOSS_SHARE * per_pu.min() if free.any() else _OPF_WEIGHT
        x = relaxation.solve(served, free, weighted_load / scale, loss_weight, deadline)
        if x is None:
            break
        rounds.append(fix_loads(x[1 : 1 + len(nodes)], weighted_load, at_limit(model, x, nodes)))
        served = rounds[-1].served
        free = free & ~served & ~rounds[-1].dropped
    return Choice(model, tuple(rounds), relaxation)
