"""Where jobs run: in this process, or on Dask. Either way they yield their outcomes as they finish."""

import logging
import warnings
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack
from itertools import islice
from typing import Any

from .jobs import Job, Outcome, run_job

Finished = Generator[tuple[Job, Outcome], None, None]
Executor = Callable[[Iterator[Job]], Finished]

_RESUME = "Finished work is kept: run the same command again to go on."
# A terminal sends Ctrl-C to the workers too, and each would print a traceback. The main process closes them.
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"


def in_process(jobs: Iterator[Job]) -> Finished:
    for job in jobs:
        yield job, run_job(job)


def choose_executor(*, workers: int | None = None, scheduler: str | None = None) -> Executor:
    """A local cluster of `workers` processes, the cluster at `scheduler`, or with neither this process."""
    if workers is None and scheduler is None:
        return in_process
    if workers is not None and workers < 1:
        raise ValueError(f"workers must be at least 1, not {workers}.")
    try:
        import distributed
    except ImportError:
        raise ValueError("Workers need Dask: pip install 'dask[distributed]'.") from None

    def on_dask(jobs: Iterator[Job]) -> Finished:
        with ExitStack() as stack:
            if scheduler is None:
                # No memory limit: a worker that Dask pauses at its share would wait for ever. The scheduler serves
                # HTTP even without a dashboard, so it is given a free port in place of 8787.
                cluster = distributed.LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                    memory_limit=0,
                    preload=[_IGNORE_CTRL_C],
                    silence_logs=logging.CRITICAL,
                )
                stack.enter_context(cluster)
            client = stack.enter_context(distributed.Client(scheduler or cluster))
            yield from _distribute(client, jobs)

    return on_dask


def _distribute(client: Any, jobs: Iterator[Job]) -> Finished:
    """Keep two jobs in flight for each worker thread, so that the memory does not grow with the study.

    Dask gives the job of a lost worker to another. A job depends only on its arguments, so the numbers are the same.
    """
    from distributed import KilledWorker, wait
    from distributed.comm import CommClosedError

    running: dict[Any, Job] = {}
    if not client.nthreads():
        warnings.warn("The cluster has no workers yet. Waiting for one.", stacklevel=1)
    try:
        while True:
            room = 2 * max(1, sum(client.nthreads().values())) - len(running)
            for job in islice(jobs, max(0, room)):
                with warnings.catch_warnings():
                    # Dask would have the channels scattered first, but scattered data is lost with its worker.
                    warnings.filterwarnings("ignore", "Sending large graph")
                    running[client.submit(run_job, job, pure=False)] = job
            if not running:
                return
            # Failures go last, so that what finished beside them is still stored.
            for future in sorted(wait(list(running), return_when="FIRST_COMPLETED").done, key=_failed):
                job = running.pop(future)
                yield job, future.result()
    except KilledWorker:
        raise OSError(f"Workers keep dying on {job.label}. If they lack memory, lower chunk. {_RESUME}") from None
    except Exception as error:
        # Dask reports a lost scheduler with many types of error, according to what it was doing at the time.
        if client.status == "running" and not isinstance(error, CancelledError | CommClosedError):
            raise
        raise ConnectionError(f"The connection to the scheduler was lost. {_RESUME}") from None


def _failed(future: Any) -> bool:
    return future.status != "finished"
