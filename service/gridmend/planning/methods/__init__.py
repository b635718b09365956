"""The published methods, one folder each. `registry` lists them by name."""
