"""The method `ccg`: two-stage robust restoration, by column-and-constraint generation.

Chen, Wu and Zhang, "Robust Restoration Method for Active Distribution Networks".
See docs/methods/ranges.md.
"""
