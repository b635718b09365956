"""The service's two clocks.

The steady clock never steps, and it runs all timers. The site's wall clock decides when commands
expire and how old reports are.

The wall clock is this machine's clock until that steps. A step may correct the clock or spoil it,
and only the timestamps from the field can tell which. If the service followed a spoilt clock,
controllers would drop every command as expired, or would obey one long after the service had given
it up.
"""

import time

from gridmend.control.telemetry.ordering import LATEST_S

# Unlike the monotonic clock, this one goes on while the machine is suspended.
_STEADY = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)
_START_S = time.time() - time.clock_gettime(_STEADY)
_VOTERS = 7
# A vote counts if it is this close to the newest one. The field's clocks may have stepped since an
# older vote.
_VOTE_LASTS_S = 60.0


def steady_now() -> float:
    """Returns the steady clock's time in seconds. It starts at the Unix time and never steps."""
    return _START_S + time.clock_gettime(_STEADY)


class SiteClock:
    """Decides whether to follow a step of this machine's clock, by a vote of recent senders.

    Each offset is how far a wall clock is ahead of the steady clock.
    """

    def __init__(self, tolerance_s: float) -> None:
        self._tolerance_s = tolerance_s
        self._system_s = 0.0
        self._before_step_s: float | None = None
        # For each sender: the time of its last report, and its clock's offset.
        self._votes: dict[str, tuple[float, float]] = {}

    @property
    def has_stepped(self) -> bool:
        return self._before_step_s is not None

    def take_system(self, offset_s: float) -> None:
        """Takes the present offset of this machine's clock, and notices if that has stepped."""
        if abs(offset_s - self._system_s) > self._tolerance_s:
            self._before_step_s = self.offsets_s()[0]
        if self._before_step_s is not None and self._agree(self._before_step_s, offset_s):
            self._before_step_s = None
        self._system_s = offset_s

    def take_report(self, now: float, sender: str, sent_unix_s: float) -> None:
        """Counts a live report as a vote. `sent_unix_s` is its sending time by its own clock."""
        votes = self._votes
        votes.pop(sender, None)
        votes[sender] = now, sent_unix_s - now
        if len(votes) > _VOTERS:
            del votes[next(iter(votes))]

    def offsets_s(self) -> tuple[float, float | None]:
        """Returns the offset to use, and the machine's own offset if the field has outvoted it."""
        before_s, system_s = self._before_step_s, self._system_s
        if before_s is None or not self._votes:
            return system_s, None
        newest = max(at for at, _ in self._votes.values())
        recent = [offset_s for at, offset_s in self._votes.values() if at > newest - _VOTE_LASTS_S]
        lead = sum(self._agree(s, before_s) - self._agree(s, system_s) for s in recent)
        if not lead:  # Reports that come late agree with neither, but are nearer to the true time.
            lead = sum(_is_nearer(s, before_s, system_s) for s in recent)
            lead -= sum(_is_nearer(s, system_s, before_s) for s in recent)
        return (before_s, system_s) if lead > 0 else (system_s, None)

    def _agree(self, one_s: float, other_s: float) -> bool:
        return abs(one_s - other_s) <= self._tolerance_s


def _is_nearer(vote_s: float, to_s: float, than_s: float) -> bool:
    return abs(vote_s - to_s) < min(abs(vote_s - than_s), LATEST_S)
