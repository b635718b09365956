"""The operator's page: what it shows, who may act through it, and its files."""
