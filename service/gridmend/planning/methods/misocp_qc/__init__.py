"""The methods `misocp` and `qc`: convex relaxations of radial and of meshed networks.

Hijazi and Thiebaux, "Optimal AC Distribution Systems Reconfiguration".
See docs/methods/relaxations.md.
"""
