"""Runs `gridmend study`, which plans restoration offline for many sets of faults.

`cases` lists the sets of faults, `workers` spreads them over processes, `scan` plans each one,
`trials` tests a plan against random demand, and `summary` adds up the results.

Where branches have failure rates, `outages` plays each fault out, `reliability` gives SAIDI and
SAIFI, and `automation` ranks the manual switches.

`survival` is a study of its own: how long critical loads last without the grid.
"""
