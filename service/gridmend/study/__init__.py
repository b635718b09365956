"""Offline scans of many faults."""
