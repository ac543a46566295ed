"""Where the work is done: in this thread, on a pool of threads, or on a user's executor."""

import contextlib
import dataclasses
import functools
import math
import os
import queue
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from typing import Any

import cloudpickle
import jax
import numpy as np

from jaxbin.core.forks import require_not_forked
from jaxbin.core.versions import enable_x64
from jaxbin.simulation.runs import interruption, thread_count
from jaxbin.sweeps import pickling
from jaxbin.sweeps.batches import Runner
from jaxbin.sweeps.forking import refuse_fork, refuse_fork_server_with_jax
from jaxbin.sweeps.job import Job
from jaxbin.sweeps.outcomes import Outcomes

Keep = Callable[[Outcomes], None]

# By default JAX reserves three quarters of a GPU at its first use, so a second worker would fail.
_RESERVING = "XLA_PYTHON_CLIENT_PREALLOCATE"


def check_executor(executor: Any) -> None:
    """Refuse what cannot run a sweep."""
    if not (executor is None or isinstance(executor, futures.Executor) or _is_dask(executor)):
        raise TypeError(
            "executor must be a concurrent.futures.Executor or a Dask Client, "
            f"not {executor!r:.80}."
        )
    refuse_fork(executor)


def run_here(job: Job, pending: np.ndarray, keep: Keep) -> None:
    """Run the points marked in `pending`, and hand their outcomes to `keep` as they come.

    Compiled batches and simulations share the cores. A user's function need not be safe in
    threads, so it stays in this one.
    """
    if "threads" in job.keywords:
        return _simulate_here(job, pending, keep)
    runner = Runner(job)
    for row, (first, *others) in _tasks(runner, pending, fewest=1):
        keep(runner.run(row, first))  # which compiles, once
        program = runner.program(row)
        if program and (threads := min(thread_count(None), program.at_once)) > 1:
            with futures.ThreadPoolExecutor(threads) as pool:
                run = _ShippedRunner(runner).run
                _gather((pool.submit(run, row, points) for points in others), keep)
        else:
            for points in others:
                keep(runner.run(row, points))


def _simulate_here(job: Job, pending: np.ndarray, keep: Keep) -> None:
    cores, stop = thread_count(job.options.get("threads")), threading.Event()
    workers = min(cores, max(int(pending.sum()), 1))
    job = dataclasses.replace(job, options=job.options | {"threads": math.ceil(cores / workers)})
    pool = futures.ThreadPoolExecutor(workers, initializer=interruption.set, initargs=(stop,))
    try:
        run_on_executor(job, pending, keep, pool)
    finally:
        stop.set()
        pool.shutdown(wait=False)


def run_on_executor(job: Job, pending: np.ndarray, keep: Keep, executor: Any) -> None:
    """As `run_here`, on a user's executor."""
    if "threads" in job.keywords and job.options.get("threads") is None:
        job = dataclasses.replace(job, options=job.options | {"threads": 1})
    runner = Runner(job)
    shipped = _ShippedRunner(runner)
    rows = _tasks(runner, pending, fewest=job.points_per_part)
    tasks = ((row, points) for row, groups in rows for points in groups)
    with contextlib.ExitStack() as stack:
        if _RESERVING not in os.environ and isinstance(executor, futures.ProcessPoolExecutor):
            # A pool starts its workers now, and they import the user's script before any task.
            os.environ[_RESERVING] = "false"
            stack.callback(os.environ.pop, _RESERVING, None)
        if pending.any():
            refuse_fork_server_with_jax(executor)
        if _is_dask(executor):
            # As a task's result it travels once to each worker, and outlives any of them.
            shipped = executor.submit(lambda same: same, shipped, pure=False)
            executor = executor.get_executor(pure=False)
            stack.callback(executor.shutdown, wait=False)
        _gather((executor.submit(_ShippedRunner.run, shipped, *task) for task in tasks), keep)


def _tasks(runner: Runner, pending: np.ndarray, fewest: int) -> Iterator[tuple[int, list]]:
    """The first point of each row, and the row's pending points in groups of whole batches."""
    job = runner.job
    for row in job.grid.groups(job.batched) if job.batched else [np.arange(job.grid.size)]:
        first, points = int(row[0]), row[pending[row]]
        if points.size:
            batch = program.batch_size if (program := runner.program(first)) else 1
            step = batch * math.ceil(fewest / batch)
            yield first, np.split(points, range(step, points.size, step))


def _gather(submissions: Iterable[futures.Future], keep: Keep) -> None:
    """Keep each result when it is ready. After an error or Ctrl-C, keep all that are ready."""
    waiting: set[futures.Future] = set()
    ready: queue.SimpleQueue[futures.Future] = queue.SimpleQueue()
    try:
        for future in submissions:
            waiting.add(future)
            future.add_done_callback(ready.put)
        while waiting:
            # Without a timeout, not every kind of Ctrl-C would be heard.
            try:
                future = ready.get(timeout=0.1)
            except queue.Empty:
                continue
            waiting.remove(future)
            keep(future.result())
    finally:
        for future in [future for future in waiting if not future.cancel()]:
            if future.done() and future.exception() is None:
                keep(future.result())


class _ShippedRunner:
    """A runner on its way to a worker. Another process gets its job by value."""

    def __init__(self, runner: Runner) -> None:
        self._runner: Runner | None = runner
        self._token, self._pickled = uuid.uuid4().hex, b""
        self._x64 = jax.config.read("jax_enable_x64")

    def __getstate__(self) -> dict[str, Any]:
        if self._runner and not self._pickled:
            self._pickled = pickling.dumps(self._runner.job)
        return vars(self) | {"_runner": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        os.environ.setdefault(_RESERVING, "false")
        vars(self).update(state)

    def run(self, row: int, points: np.ndarray) -> Outcomes:
        if self._runner is None:
            require_not_forked()
        with enable_x64(self._x64):
            return (self._runner or _unpickled(self._token, self._pickled)).run(row, points)


@functools.lru_cache(maxsize=2)
def _unpickled(token: str, pickled: bytes) -> Runner:
    """One runner for all the tasks of a sweep, so that a worker compiles once for each sweep."""
    return Runner(cloudpickle.loads(pickled))


def _is_dask(executor: Any) -> bool:
    return hasattr(executor, "get_executor") and hasattr(executor, "submit")
