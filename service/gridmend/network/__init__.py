"""The network as arrays, and its topology. Nothing here solves a power flow.

Read `model` (the network) and `situation` (what is so now) first. A state is a mask of closed
edges. A start is the edge that stands for a generator forming an island: see `islands` and `pool`.
"""
