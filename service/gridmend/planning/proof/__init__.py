"""A branch and bound over radial states, beside the search. See docs/methods/proofs.md."""
