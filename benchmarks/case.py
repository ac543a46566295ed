"""What a benchmark case returns, and how it is timed."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax


class Row(NamedTuple):
    """Seconds for jaxbin and for its peer. The target is for the ratio `theirs / ours`.

    A row that also has our `first` call in a new process is a headline, and goes into the README.
    """

    case: str
    against: str
    ours: float
    theirs: float
    target: float
    first: float | None = None


class Skipped(Exception):
    """A peer is not installed."""


def best_times(
    *functions: Callable[[], Any], repeats: int, rounds: int = 1
) -> list[tuple[float, Any]]:
    """The shortest wall time and the last result of each function, when they take turns.

    The first one is ours. It is called `repeats` times before, between and after the `rounds`, in
    each of which every other function is called once.
    """
    ours = [0] * repeats
    times, results = [float("inf")] * len(functions), [None] * len(functions)
    for index in ours + rounds * [*range(1, len(functions)), *ours]:
        start = time.perf_counter()
        results[index] = jax.block_until_ready(functions[index]())
        times[index] = min(times[index], time.perf_counter() - start)
    return list(zip(times, results, strict=True))


def run_parts(description: str, *functions: Callable[[Path], None]) -> None:
    """The command line of a script whose parts each take a folder of real networks."""
    parts = {part.__name__: part for part in functions}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    given = parser.parse_args()
    if unknown := set(given.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}")
    for name in given.parts or parts:
        parts[name](given.folder)
