"""A parameter that changes in time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbin.core import checks
from jaxbin.core.result import summarise
from jaxbin.core.status import InvalidModelError
from jaxbin.core.types import Numbers
from jaxbin.models._duration import NEVER_SWITCHES, is_duration
from jaxbin.models._per_group import PerGroup, is_per_group

_MOST_SHOWN = 8


class Schedule(eqx.Module):
    """A value that switches at given times. Use it for any numeric parameter of a model.

    The theory is differentiable in the times and in the values.

    Args:
        times: When the value switches, from early to late. Time starts at 0.
        values: One more than there are times. `values[0]` holds from time 0, and `values[i + 1]`
            from `times[i]` on. Each is a number, an array for a parameter such as a game's payoff,
            or a `PerGroup`.

    Example:
        A lockdown from time 2 to time 7:

        >>> import jaxbin as jb
        >>> sis = jb.models.SIS(infection=jb.Schedule(times=[2, 7], values=[0.8, 0.2, 0.5]))
        >>> print(jb.solve(sis, jb.Degrees.regular(4), [2, 7, 20], initial=0.05).density.round(3))
        [0.327 0.039 0.372]
    """

    times: Float[Array, " switches"]
    values: Any

    def __init__(self, times: Numbers, values: ArrayLike | Sequence[Numbers | PerGroup]) -> None:
        self.times = _checked_times(times)
        if any(map(is_duration, jax.tree.leaves(values, is_leaf=is_duration))):
            raise TypeError(f"A Schedule cannot hold a Duration. {NEVER_SWITCHES}")
        if isinstance(values, list | tuple) and any(map(is_per_group, values)):
            self.values = tuple(
                value
                if is_per_group(value)
                else checks.number_or_nan(f"Schedule's values[{i}]", value)
                for i, value in enumerate(values)
            )
        elif is_per_group(values):
            raise TypeError("Schedule's values must be a list, in which each may be a PerGroup.")
        else:
            self.values = checks.floats("Schedule's values", values)
        switches = len(self.times)
        count = 1 if getattr(self.values, "ndim", 1) == 0 else len(self.values)
        if count != switches + 1 or getattr(self.values, "ndim", 1) == 0:
            raise ValueError(
                f"Schedule needs a list of one more value than times: one from time 0, and one "
                f"from each switch. It has {switches:,} in times, so it needs {switches + 1:,} "
                f"values, not {count:,}."
            )
        for leaf in jax.tree.leaves(self.values):
            if not checks.is_traced(leaf) and not np.isfinite(leaf).all():
                raise ValueError(f"Schedule's values must be finite, not {summarise(leaf)}.")

    def at(self, t: Numbers) -> Array | np.ndarray | PerGroup:
        """Read the value at a time. At a switch it is the new value.

        Args:
            t: A time, or an array of times. With a `PerGroup` among the values, only one time.

        Returns:
            The value at each.

        Example:
            >>> import jaxbin as jb
            >>> print(jb.Schedule(times=[2, 7], values=[0.8, 0.2, 0.5]).at([0, 2, 10]))
            [0.8 0.2 0.5]
        """
        t = checks.floats("t", t)
        xp = checks.numpy_for(self, t)
        index = xp.searchsorted(self.times, t, side="right")
        if not isinstance(self.values, tuple):
            return xp.asarray(self.values)[index]
        if t.ndim:
            raise ValueError("With a PerGroup among the values, t must be one time.")
        return self.values[index]

    def __repr__(self) -> str:
        return f"Schedule(times={_listed(self.times)}, values={_listed(self.values)})"


def is_schedule(value: Any) -> bool:
    return isinstance(value, Schedule)


def _checked_times(given: Any) -> Any:
    times = checks.floats("Schedule's times", given)
    if times.ndim != 1:
        raise ValueError(
            f"Schedule's times must be a list, such as [10, 30], not of shape {times.shape}."
        )
    if checks.is_traced(times):  # analyses check these as they run
        return times
    for wrong in times[~checks.in_range(times, 0, np.inf)]:
        raise InvalidModelError(
            f"Schedule's times must be finite and not negative, not {wrong:g}: time starts at 0."
        )
    for place in np.flatnonzero(np.diff(times) < 0):
        raise InvalidModelError(
            f"Schedule's times must be sorted from early to late, but {times[place + 1]:g} comes "
            f"after {times[place]:g}."
        )
    return times


def _listed(values: Any) -> str:
    if is_per_group(values):
        return repr(values)
    if isinstance(values, tuple) and len(values) > _MOST_SHOWN:
        return f"{len(values)} values"
    is_short = isinstance(values, tuple) or (
        not checks.is_traced(values) and 0 < np.ndim(values) <= 3 and len(values) <= _MOST_SHOWN
    )
    if is_short:
        return f"[{', '.join(map(_listed, values))}]"
    return summarise(values)
