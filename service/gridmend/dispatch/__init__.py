"""Chooses generators' outputs: offline by optimal power flow (`opf`), and in islands (`live`)."""
