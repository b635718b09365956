"""The method `ccg`: two-stage robust restoration, by column-and-constraint generation.

The first stage chooses the switching. The second sheds load once the demand is known. A scenario
gives each demand (a load, or a generator's output) one value within its range.

The method is from Chen, Wu and Zhang, "Robust Restoration Method for Active Distribution Networks".
Numbers in parentheses are that paper's equations. See docs/methods/ranges.md.
"""
