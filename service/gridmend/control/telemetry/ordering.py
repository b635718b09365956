"""Puts one sender's reports in order: by its `boot` and `seq`, or else by its clock."""

from typing import Literal

from gridmend.control.state.telemetry import LastHeard
from gridmend_contracts.messages import Report

Order = Literal["newer", "same", "older"]

CLOCK_ERROR_S = 10.0
"""A report that is dated further ahead than this comes from a wrong clock."""
LATEST_S = 60.0
"""The longest that a network is expected to hold up a message."""
_LONGEST_DELAY_S = 300.0
"""A live report that seems older than this comes from a wrong clock too."""
_BACK_TO_BACK_S = 1.0  # A report can be stamped before the one ahead of it has arrived.
_KEPT_BOOTS = 8


def place(last: LastHeard | None, report: Report, now: float, offset_s: float) -> Order:
    """Compares a report with the last one taken. Our wall clock is `offset_s` ahead of `now`."""
    if last is None:
        return "newer"
    if report.boot is not None:
        if report.boot != last.boot:
            return "older" if report.boot in last.past_boots else "newer"
        if report.seq is not None and last.seq is not None:
            return _compare(report.seq, last.seq)
    unix_s = report.ts.timestamp()
    if unix_s < last.unix_s:
        return "newer" if _is_corrected(last, unix_s, now, offset_s) else "older"
    abandoned_s, is_ahead = last.abandoned_unix_s, unix_s > now + offset_s + CLOCK_ERROR_S
    if is_ahead and abandoned_s is not None and 0 <= abandoned_s - unix_s < _LONGEST_DELAY_S:
        return "older"  # It is from before the clock was corrected.
    return _compare(unix_s, last.unix_s)


def follow(
    last: LastHeard | None, report: Report, now: float, offset_s: float, held_s: float | None
) -> LastHeard:
    """Returns the record to keep of a report that has been taken.

    `held_s` is how long the sender kept the report before sending it. It is None for a retained
    report, which may be of any age.
    """
    unix_s = report.ts.timestamp()
    happened_at = min(unix_s - offset_s, now)
    if held_s is not None and now - held_s - happened_at > _LONGEST_DELAY_S:
        happened_at = now - held_s
    if last is None:
        return LastHeard(unix_s, report.boot, report.seq, now, happened_at)
    past_boots, abandoned_unix_s = last.past_boots, last.abandoned_unix_s
    if last.boot is not None and report.boot not in (None, last.boot):
        past_boots = (*past_boots, last.boot)[-_KEPT_BOOTS:]
    if unix_s < last.unix_s:
        abandoned_unix_s = last.unix_s + now - last.at
    return LastHeard(
        unix_s, report.boot, report.seq, now, happened_at, past_boots, abandoned_unix_s
    )


def _is_corrected(last: LastHeard, unix_s: float, now: float, offset_s: float) -> bool:
    """Whether a sender's clock was far ahead and has now been put right.

    Its reports then look older than the last one, but they must not be dropped.
    """
    last_ahead_s, ahead_s = last.unix_s - (last.at + offset_s), unix_s - (now + offset_s)
    made_since = unix_s > last.at + offset_s - _BACK_TO_BACK_S
    much_nearer = ahead_s < min(last_ahead_s / 2, last_ahead_s - CLOCK_ERROR_S)
    return last_ahead_s > CLOCK_ERROR_S and made_since and much_nearer


def _compare(new: float, old: float) -> Order:
    return "same" if new == old else "newer" if new > old else "older"
