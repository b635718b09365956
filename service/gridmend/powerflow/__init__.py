"""The AC power flow. Start at `flow.solve_flow`.

A balanced radial network with no voltage control is solved by the backward/forward sweep in
`radial`. Any other network is solved by `nodal`, which models each conductor and lets regulators
and capacitors settle. `islands` shares an island's load among its sources, and `sensitivity`
linearises a solution.
"""
