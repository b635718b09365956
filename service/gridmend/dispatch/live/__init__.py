"""Economic dispatch of running islands, balanced or unbalanced.

In each island one source, the reference, holds the voltage and supplies whatever the others do not.
The other dispatchable sources are its followers, and all of them together are its members. A
source's firm power is the most that it can be asked for.

`slow` finds the best compromise between cost, loss and emission. `tracker` follows the load between
those solves. Both linearise the checker's own power flow, and neither needs cvxpy. See
docs/methods/dispatch.md.
"""
