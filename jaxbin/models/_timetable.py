"""All the schedules of a model together: the periods in which none of them switches."""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbin.core import checks
from jaxbin.core.compilation import without_derivatives
from jaxbin.models._per_group import PerGroup, is_per_group
from jaxbin.models._schedule import Schedule, is_schedule

T = TypeVar("T")


class Timetable(NamedTuple):
    """Period p lasts until `switches[p]`, and in it schedule s has its value `places[p, s]`.

    Where the times are traced, periods may be empty, and the times are not known to be `valid`.
    """

    model: Any
    switches: Float[Array | np.ndarray, " periods-1"]
    places: Int[Array | np.ndarray, "periods schedules"]
    valid: Any

    def models(self) -> Iterator[Any]:
        """The model with the constant parameters of each period."""
        return (in_period(self.model, places) for places in self.places)

    def first(self) -> Any:
        """The model with the parameters that hold at time 0."""
        return in_period(self.model, self.places[(without_derivatives(self.switches) <= 0).sum()])

    def when(self, period: int) -> str:
        """A sentence for an error that arose in a period."""
        begins = self.switches[period - 1] if period else 0
        return f" This is from time {begins:g} on." * bool(len(self.switches))


def schedules_in(model: Any) -> dict[str, Schedule]:
    """The model's schedules, by the names of their places in it."""
    leaves = jax.tree_util.tree_leaves_with_path(model, is_leaf=is_schedule)
    return {jax.tree_util.keystr(path)[1:]: leaf for path, leaf in leaves if is_schedule(leaf)}


def in_period(model: T, places: Any = None) -> T:
    """The model with one value for each schedule: the first, unless `places` says which."""
    leaves, structure = jax.tree.flatten(model, is_leaf=is_schedule)
    scheduled = [position for position, leaf in enumerate(leaves) if is_schedule(leaf)]
    for count, position in enumerate(scheduled):
        leaves[position] = _value(leaves[position].values, 0 if places is None else places[count])
    return jax.tree.unflatten(structure, leaves) if scheduled else model


def _value(values: Any, place: Any) -> Any:
    xp = checks.numpy_for(values, place)
    if not isinstance(values, tuple):
        value = xp.asarray(values)[place]
        return jax.device_put(value) if value.ndim else xp.asarray(value)
    if any(is_per_group(value) and value.labels is not None for value in values):
        return values[place]
    # In the network's order a number is made a PerGroup too, so that all periods look alike.
    rows = [value.values if is_per_group(value) else value for value in values]
    if not checks.is_traced(place):
        return PerGroup(xp.broadcast_to(rows[place], max(map(np.shape, rows))))
    return PerGroup(xp.stack(xp.broadcast_arrays(*rows))[place])


def timetable(model: Any, end: Any = np.inf) -> Timetable:
    """The periods from time 0 to `end`, less those that are known to be empty or like the last."""
    schedules = list(schedules_in(model).values())
    if not schedules:  # this is on the way to every call
        return Timetable(model, np.empty(0), np.empty((1, 0), int), np.True_)
    times = [schedule.times for schedule in schedules]
    if not checks.is_traced(times):
        return _known_timetable(model, schedules, np.inf if checks.is_traced(end) else end)
    xp, known = checks.numpy_for(without_derivatives(times)), without_derivatives(times)
    order = xp.argsort(xp.concatenate(known), stable=True)
    owners = np.repeat(np.eye(len(times), dtype=int), list(map(len, times)), 0)
    places = xp.pad(xp.asarray(owners)[order].cumsum(0), [(1, 0), (0, 0)])
    gaps = xp.concatenate([xp.diff(some, prepend=0.0) for some in known])
    valid = checks.in_range(gaps, 0, np.inf).all()
    # Times that are not valid give a status. They must not keep a solver busy as well.
    switches = jax.numpy.where(valid, jax.numpy.concatenate(times)[order], 0.0)
    return Timetable(model, switches, places, valid)


def every_period(model: Any, end: float) -> Timetable:
    """The periods up to `end` of schedules with concrete times, also where a value stays alike."""
    schedules = list(schedules_in(model).values())
    return _known_timetable(model, schedules, end, merged=False) if schedules else timetable(model)


def _known_timetable(
    model: Any, schedules: list[Schedule], end: Any, merged: bool = True
) -> Timetable:
    # An optimiser's update makes a schedule without the checks of its constructor.
    times = [Schedule(schedule.times, schedule.values).times for schedule in schedules]
    switches = np.unique(np.concatenate(list(map(_changes, schedules)) if merged else times))
    begins = np.append(0.0, switches[(switches > 0) & (switches < end)])
    places = np.array([np.searchsorted(some, begins, "right") for some in times], int)
    return Timetable(model, begins[1:], places.T, np.True_)


def _changes(schedule: Schedule) -> np.ndarray:
    """The times, but for those at which the value is known to stay the same."""
    times, values = np.asarray(schedule.times, float), schedule.values
    if checks.is_traced(values) or isinstance(values, tuple):
        return times
    rows = np.reshape(values, (len(values), -1))
    return times[(rows[1:] != rows[:-1]).any(1)]
