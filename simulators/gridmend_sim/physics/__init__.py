"""Connectivity, and the power flow by OpenDSS. Nothing here knows of time or of messages."""
