"""An element on its way into the network model, before it is validated."""

from typing import Any

Fields = dict[str, Any]

NO_VOLTAGE_LIMITS = {"v_min_pu": 0.0, "v_max_pu": 10.0}
"""For a bus inside a transformer, whose voltage no equipment sees."""


def tidy(value: float, digits: int = 13) -> float:
    """Without the noise that a change of units leaves in the last digits, or a negative zero."""
    return float(f"{value:.{digits}g}") + 0.0
