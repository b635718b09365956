"""Checks each step against the interlocks, sends its command, and follows it to its answer."""
