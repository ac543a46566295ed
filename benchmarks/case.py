"""What a benchmark case returns, and how it is timed."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Row(NamedTuple):
    """Seconds for jaxbin and for its peer. The target is for the ratio `theirs / ours`."""

    case: str
    against: str
    ours: float
    theirs: float
    target: float


class Skipped(Exception):
    """A peer is not installed."""


def best_time(function: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """The shortest wall time of `repeats` calls, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return min(times), result
