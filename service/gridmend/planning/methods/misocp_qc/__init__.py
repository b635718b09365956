"""The methods `misocp` and `qc`: convex relaxations that bound how good any plan can be.

`misocp` is a mixed-integer second-order cone program, for radial operation. `qc` is the quadratic
convex relaxation, for meshed operation.

Both are from Hijazi and Thiebaux, "Optimal AC Distribution Systems Reconfiguration". See
docs/methods/relaxations.md.
"""
