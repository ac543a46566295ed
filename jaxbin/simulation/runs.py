"""Independent runs on a pool of threads, with a progress bar and a prompt Ctrl-C."""

import contextvars
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

import numpy as np
from numba.extending import intrinsic

from jaxbin.core import checks
from jaxbin.core.limits import usable_cores
from jaxbin.core.progress import progress_bar
from jaxbin.simulation.jit import inlined

_BATCHES_PER_THREAD = 32
_STOP, _DONE = 0, 1
_SIGNAL_LENGTH = 16  # so that no two signals share a cache line

Work = Callable[[int, int, np.ndarray], Any]

# Only the main thread hears Ctrl-C. Whoever simulates in another one can pass it on through this.
interruption: contextvars.ContextVar[threading.Event] = contextvars.ContextVar("interruption")


def thread_count(threads: int | None) -> int:
    """The `threads` that a user asked for: by default, every core that this process may use."""
    return usable_cores() if threads is None else checks.integer("threads", threads, 1, 4096)


def share_runs(
    work: Work,
    runs: int,
    *,
    threads: int | None = None,
    progress: bool | None = None,
    description: str = "runs",
    watch: Callable[[], None] = lambda: None,
) -> None:
    """Call `work(first, last, signal)` on batches of runs that together cover `range(runs)`.

    `work` writes the results of runs `first` to `last − 1` into arrays of its own, in a kernel.
    The kernel calls `report` and `interrupted` with the signal, after each run and within long
    ones. An exception in one batch stops the others, and is raised here. So is one from `watch`,
    which is called ten times a second, and at the end.
    """
    threads = min(thread_count(threads), runs)
    batches = min(runs, threads * _BATCHES_PER_THREAD)
    signals = np.zeros((batches, _SIGNAL_LENGTH))

    def run_batch(batch: int) -> None:
        first, last = runs * batch // batches, runs * (batch + 1) // batches
        work(first, last, signals[batch])
        signals[batch, _DONE] = last - first

    # Even one thread is a worker: only a main thread that is not in a kernel can hear Ctrl-C.
    pool = ThreadPoolExecutor(threads)
    with progress_bar(runs, description, progress) as bar:
        try:
            pending = {pool.submit(run_batch, batch) for batch in range(batches)}
            while pending:
                if interruption.get(threading.Event()).is_set():
                    raise KeyboardInterrupt
                finished, pending = wait(pending, timeout=0.1, return_when=FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                watch()
                bar.n = round(float(signals[:, _DONE].sum()), 2)
                bar.update(0)
        finally:
            signals[:, _STOP] = 1
            # A worker that is still compiling cannot hear the signal yet, so do not wait for it.
            pool.shutdown(wait=False, cancel_futures=True)


def new_signal() -> np.ndarray:
    """A signal for a kernel that is called outside `share_runs`."""
    return np.zeros(_SIGNAL_LENGTH)


def was_stopped(signal: np.ndarray) -> bool:
    """`interrupted`, for work that goes on outside a kernel."""
    return bool(signal[_STOP])


@inlined
def report(signal: np.ndarray, runs: float) -> None:
    """Add `runs`, which may be a fraction of one, to the progress bar."""
    signal[_DONE] += runs


@inlined
def interrupted(signal: np.ndarray) -> bool:
    """Whether the kernel should return at once. What it has written will not be used."""
    return _load_first(signal) != 0  # type: ignore[call-arg]


@intrinsic
def _load_first(typing_context: Any, array: Any) -> Any:
    """`array[0]` as an atomic load, which the compiler cannot lift out of a loop."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return builder.load_atomic(data, "monotonic", 8)

    return array.dtype(array), generate
