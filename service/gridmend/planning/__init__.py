"""The planner: takes a problem, and returns switching plans that have passed the checker.

Start at `planner`. `methods` chooses between the `default` method and the published ones. The
default method works in these steps:

1. `zones` merges the nodes that no operable switch separates.
2. `search` looks for the best final state of the switches, by simulated annealing.
3. `best_plan` takes each better state, has `sequence` order its steps, and has them checked.
   `protection_screen` and `pickup_ratings` teach the search what the protection check refuses.
4. `islands` plans islands for the load that no substation can serve.
5. `bounds` and `proof` show how far from optimal the plan can be.

Restoration maximises weighted load: each load's kW times its priority, or its priority alone where
the network counts loads. The search measures its effort in units of work and not in seconds: see
`search.schedule`.
"""
