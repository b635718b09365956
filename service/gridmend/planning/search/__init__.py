"""Simulated annealing over the states of the switches, compiled with Numba.

`walk` holds the search's state, and defines its terms. There are three searches:

- `anneal` restores load in a radial network. `schedule` runs its rounds.
- `exchanges` lowers the loss or balances the load in a radial network.
- `mesh_anneal` does any of these where loops are allowed. `cost_schedule` runs the last two.

Every move is evaluated by an AC power flow. `sweep` (balanced, radial), `mesh_flow` (balanced,
meshed) and `sharing` (islands) are written apart from the checker's power flow, so that a mistake
in one shows up in the other. All other networks go through `nodal`, which calls the same nodal
solver as the checker.
"""
