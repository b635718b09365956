"""Proves that a plan is optimal, by a branch and bound over radial switching states.

The proof runs beside the default planner's search. Read `stage` (the thread) and `prover` (the
passes) first. The compiled core is `branch`, which uses `survey` and `dual` on the arrays in
`tables`. See docs/methods/proofs.md.
"""
