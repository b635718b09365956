"""Limits, and the one judge of states and plans.

`limits` has the rule that says which limits apply. `verdict` judges one state against them, and
`checker` judges steps and plans. `robust` has the rules for demands with ranges: `extremes` finds a
state's worst case, among the `scenarios` that `probes` point to.
"""
