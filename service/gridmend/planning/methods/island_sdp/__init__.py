"""The methods `sdp` and `milp`: an island's tree first, then its loads by convex relaxation.

Wang et al., "Coordinating Multiple Sources for Service Restoration to Enhance Resilience of
Distribution Systems". See docs/methods/islands.md.
"""
