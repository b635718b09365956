"""The field protocols. Each has a folder here, with an adapter that joins it to the core.

`adapter.py` defines the interface, `registry.py` lists the protocols, and `routing.py` decides
which adapter serves each element of a site.
"""
