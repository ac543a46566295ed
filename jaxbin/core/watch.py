"""Progress and Ctrl-C for one long compiled call.

Python hears no signal while it waits for a compiled program. So a watched program runs on a second
thread, and its loops ask the host now and then whether to go on. Only direct calls on a CPU are
watched: a program that a user compiles, or that runs on a GPU, holds no such callback.
"""

import contextlib
import contextvars
import dataclasses
import math
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool

from jaxbin.core.progress import progress_bar

_WORK_BETWEEN_QUESTIONS = 1e6
_TICK = 0.2  # seconds

# While a watched program is traced, the number of steps between two questions.
_interval = contextvars.ContextVar("interval", default=0)


@dataclasses.dataclass
class _Call:
    steps: int = 0
    done: float = math.nan
    stop: bool = False
    future: futures.Future | None = None


# Only the main thread watches, so there is one call at a time.
_call = _Call()


def can_watch() -> bool:
    """Whether a call from here could hear Ctrl-C, and cheaply."""
    return threading.current_thread() is threading.main_thread() and jax.default_backend() == "cpu"


@contextlib.contextmanager
def asking(work: float | None) -> Iterator[None]:
    """Trace loops, whose steps cost this `work`, so that they ask. With None they do not."""
    token = _interval.set(0 if work is None else math.ceil(_WORK_BETWEEN_QUESTIONS / work))
    try:
        yield
    finally:
        _interval.reset(token)


def interrupted(step: Array, done: Any = math.nan) -> Bool[Array, ""] | bool:
    """Whether a loop should end at this step. `done` is its progress from 0 to 1, if known."""
    if not (interval := _interval.get()):
        return False

    def ask(step: Any, done: Any) -> np.bool_:
        _call.steps, _call.done = _call.steps + interval, float(done)
        return np.bool_(_call.stop)

    answer = jax.ShapeDtypeStruct((), bool)
    return jax.lax.cond(
        step % interval == 0,
        lambda: jax.pure_callback(ask, answer, step, done, vmap_method="sequential"),
        lambda: False,
    )


def watch(program: Callable[[], Any], name: str) -> Any:
    """The result of the program, with a progress bar while it runs."""
    global _call
    while _call.future and not futures.wait([_call.future], _TICK).done:
        pass  # an interrupted program has yet to hear that it should stop
    call = _call = _Call()
    pool = futures.ThreadPoolExecutor(1)
    try:
        # A setting made by `with jax....` holds in this thread only, so the program must stay here.
        if pool.submit(lambda: jax.config.values).result() != jax.config.values:
            return program()
        future = call.future = pool.submit(program)
        with progress_bar(None, f"{name}: steps") as bar:
            while not futures.wait([future], _TICK).done:
                if not math.isnan(call.done):
                    bar.set_postfix_str(f"{call.done:.0%}", refresh=False)
                bar.update(call.steps - bar.n)
        call.future = None
        return future.result()
    finally:
        call.stop = True
        # A program that is still compiling cannot ask yet, so do not wait for it.
        pool.shutdown(wait=False)
