"""Helpers for building a network element as a plain dictionary, before it is validated."""

from typing import Any

from gridmend_contracts.controls import CapacitorControl

Fields = dict[str, Any]

UNRATED_SHARE = 1e6
"""The entry in a transformer's `winding_shares` for a conductor with no rating.

A very large number is used because a JSON file cannot hold infinity.
"""


def tidy(value: float, digits: int = 13) -> float:
    """Rounds to `digits` significant digits, and turns -0.0 into 0.0.

    This removes the noise that a change of units leaves in the last digits.
    """
    return float(f"{value:.{digits}g}") + 0.0


def staggered(control: Fields, step: int, steps: int) -> Fields:
    """Returns the control settings for one step of a capacitor bank that has several steps.

    Each step gets its own delays, so that the steps switch on one after another, and switch off in
    the opposite order. `step` counts from 0. A bank with no control gets no settings.
    """
    delays = {}
    for key, turn in (("on_delay_s", step), ("off_delay_s", steps - 1 - step)):
        delay_s = control.get(key, CapacitorControl.model_fields[key].default)
        delays[key] = delay_s + turn * max(delay_s, 1)
    return control and control | delays
