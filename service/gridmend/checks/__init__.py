"""The operating limits, and the checker that every plan must pass.

- `limits` decides which limits apply.
- `verdict` checks one state of the switches against them, with `radiality` for loops and phases.
- `checker` checks switching steps and whole plans. `brief` covers the moment just after a step.
- `protection` checks breakers and fuses against fault currents and load.
- `robust` has the rules for uncertain demands. `extremes` finds a state's worst case, using
  `scenarios` and `probes`.
- `report`, `skipped`, `allowances` and `shortfall` explain results to the user.
"""
