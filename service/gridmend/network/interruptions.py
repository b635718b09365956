"""How IEEE 1366 classes an interruption. The journal's reports and the studies share this."""

MOMENTARY_S = 300.0
"""An interruption that lasts no longer than this is momentary, and a longer one is sustained."""
