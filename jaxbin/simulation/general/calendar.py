"""The contacts by date, and how a run finds its place among them."""

import math
from typing import NamedTuple

import numpy as np

from jaxbin.simulation.jit import inlined

# A start or an end of a contact.
CHANGE = np.dtype(
    [
        *[(name, np.float64) for name in ("time", "weight")],
        ("size", np.int64),  # what it counts towards the active links
        *[(name, np.uint32) for name in ("source", "target", "source_slot", "target_slot")],
        ("layer", np.uint16),
        ("starts", np.bool_),
        ("is_last", np.bool_),  # of its date
    ],
    align=True,
)


class Calendar(NamedTuple):
    """The `changes` are in order of time, from after 0 up to the `period`, which may be infinite.

    Change number n of a run is `changes[n % changes.size]`. To find the contacts of any one time,
    `openings` and `closings` list each by the octave of its length, and then by its start. Octave i
    begins at `octaves[i]`, and none of its contacts outlasts `longest[i]`.

    A link counts towards the active links with its weight times `scale`, as a whole number.
    Beyond the time `horizon`, the changes are too many to number.
    """

    changes: np.ndarray
    period: float
    openings: np.ndarray
    closings: np.ndarray
    octaves: np.ndarray
    longest: np.ndarray
    directed: bool
    scale: float
    horizon: float


@inlined
def occupy(
    slot: np.record, other: int, weight: float, layer: int, outward: bool, inward: bool
) -> None:
    """Put one end of a link into a slot."""
    slot.other, slot.weight, slot.layer = other, weight, layer
    slot.outward, slot.inward = outward, inward


@inlined
def date_of(calendar: Calendar, number: int) -> float:
    """When a run's change of this number is due."""
    if number < calendar.changes.size:
        return calendar.changes[np.uint64(number)].time
    if calendar.period == math.inf or calendar.changes.size == 0:
        return math.inf
    laps, place = divmod(number, calendar.changes.size)
    return laps * calendar.period + calendar.changes[np.uint64(place)].time


@inlined
def changes_until(calendar: Calendar, done: int, time: float) -> int:
    """How many changes are due by this time, if `done` of them are known to be."""
    stride = 1
    while date_of(calendar, done + stride - 1) <= time:
        done, stride = done + stride, 2 * stride
    while stride > 1:
        stride //= 2
        if date_of(calendar, done + stride - 1) <= time:
            done += stride
    return done


@inlined
def phase_after(calendar: Calendar, done: int) -> float:
    """A time in the first period at which the contacts are those after so many changes."""
    if calendar.period < math.inf and calendar.changes.size:
        done %= calendar.changes.size
    return calendar.changes[done - 1].time if done else 0.0


@inlined
def candidates(calendar: Calendar, octave: int, time: float) -> tuple[int, int]:
    """The range of an octave's contacts that have started by this time, and may not have ended."""
    earliest = time - calendar.longest[octave] * (1 + 1e-9)
    return _started_by(calendar, octave, np.nextafter(earliest, -math.inf)), _started_by(
        calendar, octave, time
    )


@inlined
def _started_by(calendar: Calendar, octave: int, time: float) -> int:
    low, high = calendar.octaves[octave], calendar.octaves[octave + 1]
    while low < high:
        middle = (low + high) // 2
        if calendar.openings[middle].time <= time:
            low = middle + 1
        else:
            high = middle
    return low
