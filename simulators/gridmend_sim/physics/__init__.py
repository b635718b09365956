"""Network connectivity, power flow by OpenDSS, and limits. No module here handles messages."""
