"""Runs a study's cases in this process, in several local processes, or on a Dask cluster."""

import multiprocessing
import time
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from functools import partial
from typing import Any

from gridmend.study.cases import Faults
from gridmend.study.scan import Result, StudySettings, run_cases
from gridmend_contracts import InputError

_LARGEST_BATCH = 50
_CONNECT_S = 10.0
_WITHOUT_WORKERS_S = 60.0


class LostWorkersError(Exception):
    """The workers have failed, so the study stops. The results so far are still valid."""


def run_study(
    settings: StudySettings, cases: list[Faults], jobs: int, scheduler: str | None
) -> Iterator[Result]:
    """Yields the result of each case, in the order of the cases.

    `scheduler` is the address of a Dask cluster. Without one, up to `jobs` local processes are
    used.
    """
    size = min(len(cases) // 32 + 1, _LARGEST_BATCH)
    batches = [cases[at : at + size] for at in range(0, len(cases), size)]
    if scheduler:
        done = _on_cluster(settings, batches, scheduler)
    elif jobs > 1 and len(batches) > 1:
        done = _in_processes(settings, batches, min(jobs, len(batches)))
    else:
        done = (run_cases(settings, batch) for batch in batches)
    for results in done:
        yield from results


def _in_processes(
    settings: StudySettings, batches: list[list[Faults]], jobs: int
) -> Iterator[list[Result]]:
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))
    try:
        yield from pool.map(partial(run_cases, settings), batches)
    except BrokenExecutor:
        raise LostWorkersError("a worker process died") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _on_cluster(
    settings: StudySettings, batches: list[list[Faults]], address: str
) -> Iterator[list[Result]]:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: install the extra, gridmend[cluster]") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: {error}") from None
    with client:
        # The settings are sent as a task and not with `scatter`, so that Dask can rebuild them if
        # the worker that holds them is lost.
        shared = client.submit(StudySettings, **vars(settings))
        futures = client.map(run_cases, [shared] * len(batches), batches)
        for future in futures:
            try:
                yield _await(client, future)
            except (distributed.KilledWorker, distributed.CancelledError, OSError) as error:
                raise LostWorkersError(f"the cluster failed: {error}") from None
            future.release()


def _await(client: Any, future: Any) -> list[Result]:
    """Waits for one batch of results, and gives up if the cluster has no workers for too long."""
    staffed_at = time.monotonic()
    while time.monotonic() < staffed_at + _WITHOUT_WORKERS_S:
        try:
            return list(future.result(timeout=2))
        except TimeoutError:
            staffed_at = time.monotonic() if client.nthreads() else staffed_at
    raise LostWorkersError(f"the cluster has had no worker for {_WITHOUT_WORKERS_S:.0f} s")
