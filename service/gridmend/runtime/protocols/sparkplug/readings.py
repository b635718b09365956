"""Parts a meter's quantities by age, since a native measurement has one time for all of them."""

from collections.abc import Iterator, Mapping

from gridmend.control.ordering import CLOCK_ERROR_S
from gridmend.runtime.protocols.sparkplug.endpoint import Sample

_LOADING = ("p_kw", "i_a")  # The core ages these, and takes the other quantities as they come.


def by_age(
    captures: Mapping[str, Sample], offset_s: float, stale_unix_s: float
) -> Iterator[tuple[float, list[str]]]:
    """The stale quantities and then the fresh ones, each group with its time by our wall clock."""
    times = {name: _captured_s(sample, offset_s) for name, sample in captures.items()}
    for is_stale in (True, False):
        if names := [name for name, at_s in times.items() if (at_s <= stale_unix_s) == is_stale]:
            leading = [name for name in _LOADING if name in names][:1]
            yield min(times[name] for name in leading or names), names


def _captured_s(sample: Sample, offset_s: float) -> float:
    """A short lag may be time on the way. A long one is the node's clock, and is left out."""
    ours_s = sample.at + offset_s
    return sample.node_s if 0 < ours_s - sample.node_s <= CLOCK_ERROR_S else ours_s
