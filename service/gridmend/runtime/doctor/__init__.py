"""Checks an installation from outside, and leaves it as it was."""
