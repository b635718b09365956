"""The state machine that runs FLISR: an event goes in, and effects come out.

It does no I/O and reads no clock, so storms can run it in virtual time and a journal can replay it.
Start reading at `machine`. A fault passes through `telemetry`, `flisr` and `execution`, in that
order. `state` lists all that the machine knows, and `model` has what follows from that.
"""
