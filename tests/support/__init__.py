"""Helpers that tests and benchmarks share: small networks, test rigs and independent oracles."""
