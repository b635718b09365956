"""The field protocols."""
