"""The power flow of unbalanced networks, in which each conductor is modelled."""
