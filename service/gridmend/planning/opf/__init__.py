"""Optimal power flow and dispatch, after Davoodi et al. See docs/methods/dispatch.md."""
