"""A `Duration` as a chain of stages with plain rates, which is how the theory follows it."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbin.core import checks
from jaxbin.core.compilation import without_derivatives
from jaxbin.models._duration import Duration

Move = tuple[int, int]


class Chain(NamedTuple):
    """The rate at which each stage goes on to the next, and the rate at which the time runs out."""

    onward: list[Any]
    out: list[Any]


def stages_needed(duration: Duration) -> int:
    """How many stages match its sd in every group, but no more than it allows."""
    mean, sd = without_derivatives((duration.mean, duration.sd))
    if duration.law == "fixed" or checks.is_traced((mean, sd)):
        return duration.max_stages
    with np.errstate(all="ignore"):  # a search may try numbers that are no law
        spread = np.nan_to_num((np.asarray(sd) / np.asarray(mean)) ** 2, nan=2.0)
    if not checks.is_traced(duration) and np.all(abs(spread - 1) <= _rounding()):
        return 1
    return int(np.max(_length(spread, duration.max_stages), initial=2))


def with_max_stages(duration: Duration, count: int) -> Duration:
    """The same law, with another limit to its stages."""
    return dataclasses.replace(duration, max_stages=count)


def chain(duration: Duration, count: int) -> Chain:
    """`count` stages with the duration's mean, and its sd unless that is below mean/√count.

    For sd < mean the time is that of n − 1 or of n stages, at one rate, and any further stages stay
    empty. Otherwise it is that of two stages, the first with an early exit. Entry is always at the
    first stage, so the moves are the same for every mean and sd.
    """
    mean, xp = duration.mean, checks.numpy_for(duration)
    mean = xp.where(duration._is_valid(), mean, np.nan)
    if count == 1:
        return Chain([], [1 / mean])
    spread = (duration.sd / mean) ** 2
    spread = xp.where(spread * count < 1 - _rounding(), 1 / count, spread)
    n = _length(_constant(spread), count)
    shorter = (n * spread - xp.sqrt(n * (1 + spread - n * spread))) / (1 + spread)
    # At a whole shape the chance of the shorter chain is exactly 0, but its slope is not.
    shorter -= xp.where(abs(n * spread - 1) <= _rounding(), _constant(shorter), 0.0)
    stage = np.arange(1, count + 1).reshape(-1, *(1,) * np.ndim(spread))
    ends = xp.where(stage == n - 1, shorter, 1.0 * (stage >= n))
    ends = xp.where((n == 1) & (stage == 1), 1 - 0.5 / spread, ends)
    rate = xp.where(n == 1, xp.where(stage == 1, 2.0, 1 / spread), n - shorter) / mean
    return Chain(list(rate * (1 - ends))[:-1], list(rate * ends))


def unmatched_sd(duration: Duration, count: int) -> tuple[float, float] | None:
    """An sd that is known to be too small for `count` stages, and the sd that they have instead."""
    known = without_derivatives((duration.mean, duration.sd))
    if checks.is_traced(known):
        return None
    mean, sd = map(np.ravel, np.broadcast_arrays(*known))
    for group in np.flatnonzero((sd / mean) ** 2 * count < 1 - _rounding()):
        return float(sd[group]), float(mean[group] / count**0.5)
    return None


class Step(NamedTuple):
    """A move between stages, and the user's `move` that it is part of.

    `stage` says how far that move's chain has come, and is None if the move has a plain rate.
    """

    between: Move
    move: Move
    stage: int | None
    is_last: bool


def stage_owners(states: int, counts: Mapping[Move, int]) -> tuple[int, ...]:
    """The state of each stage. The first stages keep the states' numbers, and the rest follow."""
    return tuple(state for state, _ in _numbered(states, counts))


def stage_progress(
    states: int, counts: Mapping[Move, int]
) -> list[tuple[int, tuple[tuple[Move, int], ...]]]:
    """The state of each stage, and the stage of each of its moves that is not at the first."""
    return [
        (state, tuple((m, n) for m, n in zip(timed, progress, strict=True) if n))
        for state, progress in _numbered(states, counts)
        for timed in [[move for move in counts if move[0] == state]]
    ]


def steps(states: int, moves: tuple[Move, ...], counts: Mapping[Move, int]) -> Iterator[Step]:
    """All moves between stages. Durations that compete in one state advance side by side."""
    numbers = {place: number for number, place in enumerate(_numbered(states, counts))}
    for (state, progress), number in numbers.items():
        timed = [move for move in counts if move[0] == state]
        for move in (move for move in moves if move[0] == state):
            if move not in counts:
                yield Step((number, move[1]), move, None, True)
                continue
            clock = timed.index(move)
            yield Step((number, move[1]), move, progress[clock], True)
            if progress[clock] + 1 < counts[move]:
                later = tuple(stage + (each == clock) for each, stage in enumerate(progress))
                yield Step((number, numbers[state, later]), move, progress[clock], False)


def _numbered(states: int, counts: Mapping[Move, int]) -> list[tuple[int, tuple[int, ...]]]:
    places = [
        (state, progress)
        for state in range(states)
        for progress in itertools.product(*(range(n) for m, n in counts.items() if m[0] == state))
    ]
    return sorted(places, key=lambda place: any(place[1]))


def _length(spread: Any, most: int) -> Any:
    """The n with 1/n ≤ (sd/mean)² < 1/(n − 1)."""
    xp = checks.numpy_for(spread)
    return xp.minimum(xp.ceil((1 - _rounding()) / xp.maximum(spread, 0.5 / most)), most)


def _constant(value: Any) -> Any:
    return jax.lax.stop_gradient(value) if checks.is_traced(value) else value


def _rounding() -> float:
    """How near to whole a shape must be to count as whole."""
    return checks.by_precision(1e-9, 1e-5)
