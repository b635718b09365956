"""The functions that `gridmend` exports. The command line calls the same code."""
