"""The time of a run, as a sum of two floats, so that a short wait still counts at a late time."""

import math
from typing import NamedTuple

import numpy as np

from jaxbin.simulation.jit import inlined


class Clock(NamedTuple):
    """The time is `rounded + remainder`, and `rounded` is the float nearest to it."""

    rounded: float
    remainder: float


@inlined
def later(clock: Clock, wait: float) -> Clock:
    """The clock after a finite `wait`, by Knuth's sum without error."""
    step = clock.remainder + wait
    rounded = clock.rounded + step
    taken = rounded - clock.rounded
    return Clock(rounded, (clock.rounded - (rounded - taken)) + (step - taken))


@inlined
def until(clock: Clock, time: float) -> float:
    """How long it is until `time`."""
    return (time - clock.rounded) - clock.remainder


@inlined
def is_past(clock: Clock, time: float) -> bool:
    """Whether the clock is later than `time`. One that has run to infinity is past every time."""
    return not until(clock, time) >= 0


@inlined
def timestamp(clock: Clock, stop: float) -> float:
    """One float for the time of a move, in a period that ends at `stop`.

    It is rounded up, so that the move stays after any sample that did not see it, but never up to
    `stop`, so that the move stays in its own period.
    """
    time = np.nextafter(clock.rounded, math.inf) if clock.remainder > 0 else clock.rounded
    return min(time, np.nextafter(stop, 0.0))
