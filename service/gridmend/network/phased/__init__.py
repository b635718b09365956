"""Unbalanced networks: their arrays and their three-phase power flow."""
