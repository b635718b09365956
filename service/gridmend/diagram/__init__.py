"""The one-line diagram, for the operator's page and for plots."""
