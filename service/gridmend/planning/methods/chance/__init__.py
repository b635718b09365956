"""The method `chance`: restoration under chance constraints, with its plans checked in AC.

Zhao and Song, "A New Multi-objective Microgrid Restoration Via Semidefinite Programming".
See docs/methods/chance.md.
"""
