"""An element on its way into the network model, before it is validated."""

from typing import Any

Fields = dict[str, Any]


def tidy(value: float, digits: int = 13) -> float:
    """Without the noise that a change of units leaves in the last digits, or a negative zero."""
    return float(f"{value:.{digits}g}") + 0.0
