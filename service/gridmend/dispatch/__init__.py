"""Optimal power flow (`opf`), and the set-points of running islands (`live`)."""
