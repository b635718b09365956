"""Problem in, checked plan out. See docs/planning.md.

`planner` is the way in. `methods` chooses between `default` and a published method: `wang`,
`hijazi`, `chen` or `chance`. The default reduces the network to `zones` and runs the compiled
`search`. Its `keeper` puts each better state in `sequence` and has the checker judge it, while
`proof` tightens the bound. `opf` chooses generators' outputs, and switches nothing.

Worth is what a plan maximises: kW of load times priority, or the priorities alone where the network
counts loads. Work is the search's own clock: see `search.schedule`.
"""
