"""Answers the service's requests for island set-points."""

from dataclasses import replace

from gridmend.dispatch.live.answer import Dispatch, DispatchJob
from gridmend.dispatch.live.slow import dispatch_islands
from gridmend.dispatch.live.tracker import Tracker
from gridmend.dispatch.opf.costs import DispatchError
from gridmend.network.model import Grid


class Desk:
    """Keeps a tracker for each island from one request to the next.

    Every request takes one tracking step. A slow solve comes first if the request asks for one, or
    if the island has no tracker yet.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._trackers: dict[str, Tracker] = {}

    def answer(self, job: DispatchJob) -> dict[str, Dispatch | str]:
        """Returns each island's dispatch, or the reason why it has none, by its reference's id."""
        found: dict[str, Dispatch | str] = {}
        for reference in job.references:
            try:
                found[reference] = self._step(job, reference)
            except DispatchError as error:
                self._trackers.pop(reference, None)
                found[reference] = str(error)
        return found

    def _step(self, job: DispatchJob, reference: str) -> Dispatch:
        grid, sources = replace(self._grid, pool=job.pool), self._grid.network.sources
        if job.afresh or reference not in self._trackers:
            target = dispatch_islands(
                grid, job.situation, sources, job.weights, job.headroom, [reference]
            )
            self._trackers[reference] = Tracker(grid, job.situation, sources, target, job.headroom)
        return self._trackers[reference].step(grid, job.situation, job.elapsed_s)
