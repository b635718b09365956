"""An element on its way into the network model, before it is validated."""

from typing import Any

from gridmend_contracts.controls import CapacitorControl

Fields = dict[str, Any]

UNRATED_SHARE = 1e6
"""In `winding_shares`, for a conductor that has no rating, since a file cannot hold infinity."""


def tidy(value: float, digits: int = 13) -> float:
    """Without the noise that a change of units leaves in the last digits, or a negative zero."""
    return float(f"{value:.{digits}g}") + 0.0


def staggered(control: Fields, step: int, steps: int) -> Fields:
    """The steps of a bank come on in order, one a delay, and go off in the opposite order."""
    delays = {}
    for key, turn in (("on_delay_s", step), ("off_delay_s", steps - 1 - step)):
        delay_s = control.get(key, CapacitorControl.model_fields[key].default)
        delays[key] = delay_s + turn * max(delay_s, 1)
    return control and control | delays
