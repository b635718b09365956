"""Keeps the sources of running islands on their set-points."""
