"""Splits a meter's quantities into stale and fresh, since a native message has only one time."""

from collections.abc import Iterator, Mapping

from gridmend.control.telemetry.ordering import CLOCK_ERROR_S
from gridmend.runtime.protocols.sparkplug.endpoint import Sample

# The core lets these quantities go stale, and takes the others at any age.
_LOADING = ("p_kw", "i_a")


def by_age(
    captures: Mapping[str, Sample], offset_s: float, stale_unix_s: float
) -> Iterator[tuple[float, list[str]]]:
    """Yields the stale quantities and then the fresh ones, each group with its wall-clock time."""
    times = {name: _captured_s(sample, offset_s) for name, sample in captures.items()}
    for is_stale in (True, False):
        if names := [name for name, at_s in times.items() if (at_s <= stale_unix_s) == is_stale]:
            leading = [name for name in _LOADING if name in names][:1]
            yield min(times[name] for name in leading or names), names


def _captured_s(sample: Sample, offset_s: float) -> float:
    """Returns a sample's time of capture by our wall clock.

    If the node's own time is a little earlier, the lag may be time in transit, so the node's time
    is used. A long lag is an error in the node's clock, and is left out.
    """
    ours_s = sample.at + offset_s
    return sample.node_s if 0 < ours_s - sample.node_s <= CLOCK_ERROR_S else ours_s
