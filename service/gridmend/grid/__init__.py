"""The network as arrays, its topology, the AC power flow and the checker.

Read `model` (the network), `situation` (what is so now) and `checker` (what is safe) first.

- A state is a mask of closed edges. `verdict` judges one, by way of `dispatch` (how an island's
  sources share) and `powerflow`, which hands loops to `meshed` and unbalance to `phased`.
- `robust` has the rules for demands with `ranges`. `extremes` finds a state's worst case, among
  the `scenarios` that `probes` and `sensitivity` point to.
- A start is the edge that stands for a generator forming an island: see `islands` and `pool`.
"""
