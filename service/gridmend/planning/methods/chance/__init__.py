"""The method `chance`: restoration that accepts a stated probability of falling short.

Epsilon is the accepted probability that some node lacks power. Beta is the probability that the
random samples mislead about epsilon. The margin is the least spare capacity of any rated branch. To
curtail a load is to hold it to a set-point. Read `study` first.

The method is from Zhao and Song, "A New Multi-objective Microgrid Restoration Via Semidefinite
Programming". Numbers in parentheses are that paper's equations. See docs/methods/chance.md.
"""
