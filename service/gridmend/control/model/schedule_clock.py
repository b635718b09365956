"""The clock that forecasts and schedules go by."""

from gridmend.control.policy import Policy
from gridmend.control.state import State


def schedule_s(policy: Policy, state: State, unix_s: float) -> float:
    """Returns the schedule's Unix time. Only a `time_scale` sets it apart from the wall clock."""
    start_s = state.forecast.start_s
    return unix_s if start_s is None else start_s + (unix_s - start_s) * policy.time_scale
