"""Compiled annealing over states of the switches, with an exact AC flow of its own.

`walk` holds the state. Restoration is `anneal`, run by `schedule`. Least loss and balance are
`exchanges`, and meshed operation is `mesh_anneal`: `cost_schedule` runs both.
"""
