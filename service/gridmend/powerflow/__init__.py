"""The AC power flow. `flow` is the way in.

A balanced, radial network takes the sweeps of `radial`. Any other takes `nodal`, which solves each
conductor as it is connected, and lets the `controls` settle. `islands` shares an island's load
among its sources.
"""
