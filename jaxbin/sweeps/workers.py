"""Where the work is done: in this thread, on a pool of threads, or on a user's executor."""

import contextlib
import ctypes
import dataclasses
import functools
import itertools
import math
import queue
import threading
import uuid
from collections.abc import Generator, Iterable, Iterator
from concurrent import futures
from typing import Any

import cloudpickle
import jax
import numpy as np

from jaxbin.simulation.runs import thread_count
from jaxbin.sweeps import pickling
from jaxbin.sweeps.batches import Runner
from jaxbin.sweeps.job import Job
from jaxbin.sweeps.outcomes import Outcomes

# The first point of a row of `Grid.groups`, and some points of that row.
Task = tuple[int, np.ndarray]
Work = Generator[Outcomes, None, None]

# Each task is one saved file, and one message to a worker.
_MOST_TASKS = 1000


def check_executor(executor: Any) -> None:
    """Refuse what cannot run a sweep."""
    if not (executor is None or isinstance(executor, futures.Executor) or _is_dask(executor)):
        raise TypeError(
            "executor must be a concurrent.futures.Executor or a Dask Client, "
            f"not {executor!r:.80}."
        )
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise ValueError(
            "executor starts its workers by fork, after which JAX hangs. Create it as "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )


def work(job: Job, pending: np.ndarray, executor: Any) -> Work:
    """Outcomes as they come, until all points marked in `pending` are done. Close it to stop."""
    if executor is not None:
        return _on_executor(job, pending, executor)
    if "threads" in job.keywords:
        # Such an analysis releases the GIL, so its points can share the cores.
        cores = thread_count(job.options.get("threads"))
        workers = min(cores, int(pending.sum()))
        runner = Runner(_with_threads(job, math.ceil(cores / workers)))
        return _on_threads(runner, _tasks(runner, pending), workers)
    return _row_by_row(Runner(job), pending)


def _row_by_row(runner: Runner, pending: np.ndarray) -> Work:
    """Only compiled batches share the cores. A user's function need not be safe in threads."""
    for row, (first, *tasks) in itertools.groupby(_tasks(runner, pending), lambda task: task[0]):
        yield runner.run(*first)  # which compiles, once
        program = runner.program(row)
        workers = min(thread_count(None), program.at_once) if program else 1
        if workers > 1:
            yield from _on_threads(runner, tasks, workers)
        else:
            yield from (runner.run(*task) for task in tasks)


def _tasks(runner: Runner, pending: np.ndarray) -> Iterator[Task]:
    job = runner.job
    for row in job.grid.groups(job.batched) if job.batched else [np.arange(job.grid.size)]:
        first, points = int(row[0]), row[pending[row]]
        if not points.size:
            continue
        program = runner.program(first)
        step = program.width * jax.local_device_count() if program else 1
        step *= math.ceil(job.grid.size / step / _MOST_TASKS)
        for start in range(0, points.size, step):
            yield first, points[start : start + step]


def _on_threads(runner: Runner, tasks: Iterable[Task], workers: int) -> Work:
    parcel, busy, stopping = _Parcel(runner), set(), threading.Event()

    def run(task: Task) -> Outcomes:
        busy.add(threading.get_ident())
        try:
            if stopping.is_set():
                raise futures.CancelledError
            return _run(parcel, task)
        finally:
            busy.discard(threading.get_ident())

    with futures.ThreadPoolExecutor(workers) as pool:
        try:
            yield from _gather(pool.submit(run, task) for task in tasks)
        finally:
            stopping.set()
            # Only the main thread hears Ctrl-C, and a point may have hours left to run.
            for thread in map(ctypes.c_ulong, busy.copy()):
                interrupt = ctypes.py_object(KeyboardInterrupt)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, interrupt)


def _on_executor(job: Job, pending: np.ndarray, executor: Any) -> Work:
    if "threads" in job.keywords and job.options.get("threads") is None:
        job = _with_threads(job, 1)
    runner = Runner(job)
    parcel = _Parcel(runner)
    with contextlib.ExitStack() as stack:
        if _is_dask(executor):
            # As a task's result the parcel travels once to each worker, and outlives any of them.
            parcel = executor.submit(_unchanged, parcel, pure=False)
            executor = executor.get_executor(pure=False)
            stack.callback(executor.shutdown, wait=False)
        yield from _gather(executor.submit(_run, parcel, task) for task in _tasks(runner, pending))


def _gather(submissions: Iterable[futures.Future]) -> Work:
    """Each result when it is ready. An error is raised after the results that are ready with it."""
    waiting: set[futures.Future] = set()
    errors: list[BaseException] = []
    ready: queue.SimpleQueue[futures.Future] = queue.SimpleQueue()
    try:
        for future in submissions:
            waiting.add(future)
            future.add_done_callback(ready.put)
        while waiting and not (errors and ready.empty()):
            try:
                # Without a timeout, not every kind of Ctrl-C would be heard.
                future = ready.get(timeout=0.1)
            except queue.Empty:
                continue
            waiting.remove(future)
            if (error := future.exception()) is None:
                yield future.result()
            else:
                errors.append(error)
    finally:
        for future in waiting:
            future.cancel()
    if errors:
        raise errors[0]


class _Parcel:
    """A job on its way to a worker. Another process gets it by value, lambdas included."""

    def __init__(self, runner: Runner) -> None:
        self._runner: Runner | None = runner
        self._token, self._pickled = uuid.uuid4().hex, b""
        self.x64 = jax.config.read("jax_enable_x64")

    def __getstate__(self) -> dict[str, Any]:
        if self._runner and not self._pickled:
            self._pickled = pickling.dumps(self._runner.job)
        return vars(self) | {"_runner": None}

    def open(self) -> Runner:
        return self._runner or _unpickled(self._token, self._pickled)


@functools.lru_cache(maxsize=2)
def _unpickled(token: str, pickled: bytes) -> Runner:
    """One runner for all the tasks of a sweep, so that a worker compiles once."""
    return Runner(cloudpickle.loads(pickled))


def _run(parcel: _Parcel, task: Task) -> Outcomes:
    with jax.enable_x64(parcel.x64):
        return parcel.open().run(*task)


def _unchanged(parcel: _Parcel) -> _Parcel:
    return parcel


def _with_threads(job: Job, threads: int) -> Job:
    return dataclasses.replace(job, options=job.options | {"threads": threads})


def _is_dask(executor: Any) -> bool:
    return hasattr(executor, "get_executor") and hasattr(executor, "submit")
