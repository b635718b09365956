"""Unbalanced networks, conductor by conductor."""
