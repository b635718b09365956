"""Schedules loads, sources and storage over the periods of an outage. Start at `problem`."""
