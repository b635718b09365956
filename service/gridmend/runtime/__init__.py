"""The running service: everything around the control logic that does I/O or reads a clock.

A fault report comes in through an adapter in `protocols/`. `driver.py` passes it to `core.py`,
which runs the control logic and writes its decisions to `journal/`. The commands then leave through
an adapter. `daemon.py` starts all the parts, and `virtual.py` runs the same core in virtual time.
"""
