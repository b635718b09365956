"""The power flow conductor by conductor, for any topology: Y V = J, with J iterated for the loads.

`ordering` chooses the order in which conductors are eliminated. It is leaves first, so on a radial
feeder the two triangular solves are a backward and a forward sweep, and only a loop adds entries.
`solver` lays out the arrays. `factors` eliminates and solves, `loads` draws the currents,
`controls` moves taps and capacitors, `settling` repeats those three, and `measures` reads off
the result.
"""
