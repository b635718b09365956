"""Optimal power flow for cost, loss and emission, and in `live` the dispatch of islands.

Davoodi et al., "Multiobjective Optimal Power Flow Using a Semidefinite Programming-Based Model".
See docs/methods/dispatch.md.
"""
