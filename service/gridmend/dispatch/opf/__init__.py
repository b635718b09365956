"""AC optimal power flow (OPF) for cost, loss and emission, on a balanced network.

`optimum` solves one OPF, and `front` traces the Pareto front between the objectives.

The method is from Davoodi et al., "Multiobjective Optimal Power Flow Using a Semidefinite
Programming-Based Model". See docs/methods/dispatch.md.
"""
