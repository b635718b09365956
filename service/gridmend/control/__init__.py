"""The live state and the restoration state machine. No I/O, and no clock."""
