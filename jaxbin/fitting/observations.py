"""A measured time series."""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxbin.core import checks
from jaxbin.core.result import ADDED, Result
from jaxbin.core.types import Numbers
from jaxbin.networks.types import Label


class Observations(Result):
    """A measured time series, to pass to `fit` as its data.

    Args:
        ts: The times, counted from the initial condition, in any order. Dates are counted in days
            from the first.
        density: The density that the model observes, at each time. For several independent
            trajectories, give a row for each.
        error: The standard error of measuring one trajectory: one number, or one for each time.
            With `by_group` it is one number, or an array shaped (times, groups).
        by_group: In place of `density`, the densities within the groups of a `Groups`. It is a dict
            from labels to what `density` would be, or an array with the groups on a last axis.

    Example:
        >>> import jaxbin as jb
        >>> data = jb.Observations([2, 0, 1], density=[0.3, 0.05, 0.15], error=0.01)
        >>> print(data.ts, data.density)
        [0. 1. 2.] [0.05 0.15 0.3 ]
    """

    ts: Float[np.ndarray, " times"]
    density: Float[np.ndarray, "*runs times"] | None
    error: Float[np.ndarray, "times *groups"] | None
    by_group: Any = eqx.field(default=None, metadata=ADDED)
    _labels: tuple[Any, ...] | None = eqx.field(default=None, static=True, metadata=ADDED)

    def __init__(
        self,
        ts: Numbers | Iterable[datetime.date],
        density: Numbers | None = None,
        error: Numbers | None = None,
        *,
        by_group: Mapping[Label, Numbers] | Numbers | None = None,
    ) -> None:
        if (density is None) == (by_group is None):
            raise TypeError("Observations takes exactly one of density and by_group.")
        if checks.is_traced((ts, density, error)):
            raise TypeError("Observations are plain numbers: make them outside jit, vmap and grad.")
        ts = checks.floats("ts", _in_days(ts))
        self.ts = np.asarray(checks.times(np.sort(ts) if ts.ndim else ts))
        order = np.argsort(ts, kind="stable")
        if by_group is not None:
            self._labels = tuple(by_group.keys()) if hasattr(by_group, "keys") else None
            values, error = _by_group(by_group, self._labels, error, ts.size)
            self.density, self.by_group = None, values[..., order, :]
            self.error = None if error is None else error[order]
            return
        density = checks.floats("density", density)
        if density.ndim not in (1, 2) or density.shape[-1] != ts.size or not density.size:
            raise ValueError(
                f"density must have shape ({ts.size},) or (runs, {ts.size}), to match ts, "
                f"not {density.shape}."
            )
        self.density = shares("density", density)[..., order]
        if error is not None and density.size > ts.size:
            raise ValueError("With several runs the errors come from their scatter: omit error.")
        self.error = None if error is None else standard_errors(error, ts.size)[order]


def _in_days(ts: Any) -> Any:
    first = next(iter(ts), None) if np.ndim(ts) == 1 else None
    if not isinstance(first, datetime.date | np.datetime64):
        return ts
    dates = pd.to_datetime(list(ts), utc=True)
    return (dates - dates.min()) / pd.Timedelta(days=1)


def _by_group(given: Any, labels: Any, error: Any, times: int) -> tuple[np.ndarray, Any]:
    """Checked densities with the groups last, and errors shaped like one run of them."""
    values = checks.floats("by_group", given if labels is None else [given[k] for k in labels])
    values = values if labels is None else np.moveaxis(values, 0, -1)
    if values.ndim not in (2, 3) or values.shape[-2] != times or not values.size:
        raise ValueError(
            f"by_group must have shape ({times}, groups) or (runs, {times}, groups), to match ts, "
            f"not {values.shape}."
        )
    if error is None:
        return shares("by_group", values), None
    if values.size > math.prod(shape := values.shape[-2:]):
        raise ValueError("With several runs the errors come from their scatter: omit error.")
    if (error := checks.floats("error", error)).shape not in ((), shape):
        raise ValueError(f"error must be one number or have shape {shape}, not {error.shape}.")
    error = standard_errors(np.broadcast_to(error, shape).ravel(), values.size)
    return shares("by_group", values), error.reshape(shape)


def shares(name: str, values: np.ndarray, limits: tuple[float, float] = (-1, 1)) -> np.ndarray:
    """Measured shares, or weighted sums of them. Noise may take them a little past their limits."""
    (low, high), margin = limits, 0.5
    if not np.isfinite(values).all():
        raise ValueError(f"{name} holds NaN or infinity. Leave out the points that are missing.")
    if (wrong := values[~checks.in_range(values, low - margin, high + margin)]).size:
        signed = wrong[0] < 0 and low < 0
        wanted = f"in [{low:g}, {high:g}]" if signed or high != 1 else "a share in [0, 1]"
        raise ValueError(
            f"{name} must be {wanted}, but it holds {wrong[0]:g}. Divide counts by the number of "
            "nodes, and percentages by 100."
        )
    return values


def standard_errors(error: Any, count: int) -> np.ndarray:
    """One error for each of `count` points. A zero becomes the smallest of the other errors."""
    error = checks.floats("error", error)
    if error.shape not in ((), (count,)):
        raise ValueError(f"error must be one number or {count} of them, not shape {error.shape}.")
    if not (checks.in_range(error, 0, math.inf).all() and error.any()):
        raise ValueError("error must be finite and not negative, and not all zero.")
    return np.broadcast_to(np.maximum(error, error[error > 0].min()), count)
