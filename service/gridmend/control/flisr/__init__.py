"""Fault location, isolation and service restoration (FLISR), and the return to normal."""
