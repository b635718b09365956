"""`gridmend demo`: a broker, the real service and a field, all on loopback."""
