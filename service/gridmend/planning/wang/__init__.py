"""Islands by the method of Wang et al.: a tree first, then loads by convex relaxation."""

import importlib

from gridmend_contracts import InputError


def load_solvers() -> None:
    """They are optional and take seconds to import, so nothing imports them until asked."""
    try:
        importlib.import_module("cvxpy")
    except ImportError:
        raise InputError(
            "the methods sdp and milp need cvxpy: install the extra, gridmend[convex]"
        ) from None
