"""Annealing over radial states, compiled, with an exact AC sweep of the feeders that move."""
