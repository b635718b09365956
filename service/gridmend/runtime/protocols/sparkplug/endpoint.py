"""Stores the metric values of one edge node or device, and the time when each was captured."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from gridmend.runtime.protocols.sparkplug.payload import Metric, Value, signed

_FILLING_S = 1.0  # Eclipse Tahu stamps a payload first, and its metrics as they are added.


class Arrival(NamedTuple):
    """When a payload arrived, and when its node says that it sent it."""

    now: float  # By our steady clock.
    sent_s: float  # By the node's clock.
    is_birth: bool


class Sample(NamedTuple):
    """The newest known value of a metric, with the time when it was captured."""

    value: Value
    stamp_s: float  # The metric's own timestamp.
    node_s: float  # When it was captured, by the node's clock.
    at: float  # The latest possible time of capture, by our steady clock.
    is_ahead: bool = False  # It is dated after the payload that brought it.
    other_clock: bool = False  # The node's clock has been set back since, or may have been.

    def outdates(self, other: "Sample") -> bool:
        """Returns whether this sample is known to be newer than `other`."""
        earlier = other.at < self.at if self.other_clock else other.stamp_s < self.node_s
        return other.stamp_s < self.stamp_s and (earlier or (self.is_ahead and other.is_ahead))


def remembered(value: Value, unix_s: float, at: float) -> Sample:
    """Returns a sample for a value that the core heard over an earlier connection."""
    return Sample(value, math.inf, unix_s, at, other_clock=True)


@dataclass
class Endpoint:
    """A node or a device that has sent its birth, with its declared metrics and their values.

    A metric that cannot be relied on is left out of `values`. `names` gives each alias's metric.
    """

    declared: dict[str, Metric]
    names: dict[int, str]
    samples: dict[str, Sample] = field(default_factory=dict)  # Kept across births and deaths.
    values: dict[str, Value | None] = field(default_factory=dict)

    def store(self, name: str, metric: Metric, arrival: Arrival) -> bool:
        """Stores a live value. Returns False, and keeps the old value, if that is newer and
        differs.
        """
        value, held = signed(self.declared[name].datatype, metric.value), self.samples.get(name)
        # Bad quality counts whatever its timestamp, since a node may not renew that.
        if not metric.good:
            self.values.pop(name, None)
        elif value is None:
            self.values[name] = None
        elif held and _is_older(_sample(value, metric, arrival), held, arrival):
            if arrival.is_birth and value == held.value:
                self.values[name] = value
            return value == held.value
        else:
            self.values[name] = value
            self.samples[name] = _following(held, _sample(value, metric, arrival), arrival)
        return True

    def store_history(self, name: str, metric: Metric, arrival: Arrival) -> bool:
        """Takes a value that is marked as historical, which never becomes the present value.

        If it is newer than the present value and differs, that is withdrawn and the result is
        False.
        """
        value, held = signed(self.declared[name].datatype, metric.value), self.samples.get(name)
        if value is None or held is None or not metric.good or metric.captured_s is None:
            return True
        new = _sample(value, metric, arrival)
        if value == held.value or new.stamp_s == held.stamp_s or _is_older(new, held, arrival):
            return True
        self.samples[name] = new
        self.values.pop(name, None)
        return False


def _sample(value: Value, metric: Metric, arrival: Arrival) -> Sample:
    """Dates a value by its age when its payload was sent.

    The metric's time and the payload's are both by the node's clock, so an error in that clock
    cancels out of the age.
    """
    stamp_s = metric.captured_s or arrival.sent_s
    age_s = arrival.sent_s - stamp_s
    is_ahead = age_s < -_FILLING_S
    # A birth's value that is dated ahead may be from before the clock was set back.
    age_s = -age_s if arrival.is_birth and is_ahead else max(age_s, 0.0)
    return Sample(value, stamp_s, arrival.sent_s - age_s, arrival.now - age_s, is_ahead)


def _is_older(new: Sample, held: Sample, arrival: Arrival) -> bool:
    """Returns whether a new sample may have been captured before the one that is held.

    Data that is suddenly dated ahead may have been stored before the node's clock was set back.
    """
    return held.outdates(new) or (new.is_ahead and not (held.is_ahead or arrival.is_birth))


def _following(held: Sample | None, new: Sample, arrival: Arrival) -> Sample:
    """Returns the sample to keep when a new one is accepted after `held`."""
    if held is None or new.stamp_s != held.stamp_s:
        return new
    if new.value == held.value:
        return held
    # Two values have one timestamp, so this node does not renew it. The payload's time is used.
    return new._replace(node_s=arrival.sent_s, at=arrival.now)
