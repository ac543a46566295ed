"""The kinds of value that a parameter may have."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jaxbin as jb
from tests.campaign import between, pick

# One switch falls on a time that is reported, and one after the last.
SWITCHES = ((0.3, 1.0), (0.5, 1.2), (0.8, 9.0))


class Value(NamedTuple):
    """A row for each period: a number, or an array by group that is written in some `style`."""

    rows: tuple
    times: tuple[float, ...] = ()
    style: str = "dict"

    def at(self, time):
        return self.rows[np.searchsorted(self.times, time, "right")]

    def scaled(self, factor):
        return self._replace(rows=tuple(factor * row for row in self.rows))

    def write(self, case):
        rows = [PER_GROUP[self.style](case, row) if np.ndim(row) else row for row in self.rows]
        return jb.Schedule(self.times, rows) if self.times else rows[0]


def as_dict(case, row):
    return jb.PerGroup(dict(case.listed(zip(case.groups, row, strict=True))))


def as_array(case, row):
    return jb.PerGroup(row[np.argsort(case.group_places)])


def with_default(case, row):
    pairs = list(zip(case.groups, row, strict=True))
    others = [(group, value) for group, value in pairs[1:] if value != row[-1]]
    return jb.PerGroup(dict(case.listed([pairs[0], *others])), default=row[-1])


PER_GROUP = {"dict": as_dict, "array": as_array, "default": with_default}


def number(rng):
    return between(rng, 0.4, 2)


def by_group(rng, groups):
    """The first group's value is above 0, and another's may be 0."""
    return np.array([number(rng) * (not group or rng.random() > 0.15) for group in range(groups)])


def per_group(style):
    return lambda rng, groups: Value((by_group(rng, groups),), style=style)


def schedule(rng, groups):
    return Value((number(rng), number(rng), number(rng)), pick(rng, *SWITCHES))


def schedule_to_zero(rng, groups):
    return Value((number(rng), 0.0, pick(rng, 0.0, number(rng))), pick(rng, *SWITCHES))


def schedule_of_groups(rng, groups):
    rows = (pick(rng, number(rng), by_group(rng, groups)), by_group(rng, groups), number(rng))
    return Value(rows, pick(rng, *SWITCHES), pick(rng, *PER_GROUP))


class Parameter(NamedTuple):
    draw: Callable
    needs_groups: bool = False


PARAMETERS = {
    "number": Parameter(lambda rng, groups: Value((number(rng),))),
    "zero": Parameter(lambda rng, groups: Value((0.0,))),
    "PerGroup as dict": Parameter(per_group("dict"), needs_groups=True),
    "PerGroup as array": Parameter(per_group("array"), needs_groups=True),
    "PerGroup with default": Parameter(per_group("default"), needs_groups=True),
    "Schedule": Parameter(schedule),
    "Schedule to 0": Parameter(schedule_to_zero),
    "Schedule of PerGroups": Parameter(schedule_of_groups, needs_groups=True),
}
