"""The methods `sdp` and `milp`, which choose the loads that a new island serves.

Stage 1 (`tree`) chooses the island's lines and its reference, the source that holds its voltage.
Stage 2 (`loads`) chooses its loads, by a semidefinite program (SDP) or by a mixed-integer linear
program (MILP).

Both are from Wang et al., "Coordinating Multiple Sources for Service Restoration to Enhance
Resilience of Distribution Systems". See docs/methods/islands.md.
"""
