"""Dispatch of live islands, balanced or not, on the checker's own flow. It needs no cvxpy."""
