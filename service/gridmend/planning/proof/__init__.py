"""The proof stage: a branch and bound over radial states, beside the search."""
