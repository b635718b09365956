"""The nodal power flow, which models every conductor and takes any topology.

It solves Y V = J, and iterates because the loads' currents in J depend on V.

- `ordering` chooses the order in which conductors are eliminated. Leaves go first, so on a radial
  feeder the two triangular solves are a backward and a forward sweep, and only loops add entries.
- `solver` lays out the arrays.
- `factors` factorises Y and solves.
- `loads` computes the loads' currents, and `generators` the reactive power at PV buses.
- `controls` moves taps and capacitors.
- `settling` repeats these steps until nothing moves. It is the entry point.
- `measures` computes the results from the voltages.
"""
