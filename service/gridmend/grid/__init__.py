"""The network as arrays, its topology, the AC power flow and the checker."""
