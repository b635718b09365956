"""The network model as arrays, and its topology. Nothing here solves a power flow.

Read `model` (the network itself) and `situation` (its present switch positions, faults and loads)
first. These terms are used throughout the power flow, the checks and the planner:

- A node is a bus, and an edge is a branch. `model` adds a few more of each.
- A state is an array of booleans that says which edges are closed.
- A demand is a load or a generator. Generation counts as negative demand.
- A zone is a set of nodes that no operable switch separates, so they are live or dead together.
- A chord is a closed edge that makes a loop, or that joins two sources.
- An island's reference is the grid-forming generator that sets its voltage and frequency.
- A start is a virtual edge that is closed while a generator is a reference. See `islands`.
"""
