"""The two-stage robust restoration of Chen, Wu and Zhang, by column-and-constraint generation."""
