"""The points of a sweep: one axis for each key of `over`."""

import contextlib
import math
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbin.core import checks
from jaxbin.core.limits import require_memory
from jaxbin.sweeps.text import describe, storable

_BYTES_PER_POINT = 200


class Axis(NamedTuple):
    """`values` go to the model or the analysis, and `labels` to the dataset.

    `keys` has the labels as the user gave them, if that was in a dict.
    """

    name: str
    values: list[Any]
    labels: np.ndarray
    keys: list[Hashable] | None = None

    @property
    def numeric(self) -> bool:
        return all(map(is_number, self.values))


class Grid(NamedTuple):
    """The product of the axes. A point is known by its index in C order."""

    axes: tuple[Axis, ...]

    @property
    def names(self) -> list[str]:
        return [axis.name for axis in self.axes]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.values) for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def values(self, point: int) -> dict[str, Any]:
        """What each key is at a point."""
        place = np.unravel_index(point, self.shape)
        return {axis.name: axis.values[i] for axis, i in zip(self.axes, place, strict=True)}

    def describe(self, point: int) -> str:
        """A point in words, for a message."""
        place = zip(self.axes, np.unravel_index(point, self.shape), strict=True)
        return ", ".join(f"{axis.name} = {axis.labels[i]}" for axis, i in place)

    def groups(self, varying: Iterable[str]) -> np.ndarray:
        """The points in rows, within each of which only the axes `varying` change."""
        last = [self.names.index(name) for name in varying]
        points = np.arange(self.size).reshape(self.shape)
        points = np.moveaxis(points, last, range(-len(last), 0))
        return points.reshape(-1, math.prod(self.shape[i] for i in last))


def as_grid(over: Any) -> Grid:
    """A user's `over`, checked."""
    if not isinstance(over, Mapping):
        raise TypeError(
            f"over must be a dict such as {{'infection': [0.1, 0.2]}}, not {over!r:.80}."
        )
    if not over:
        raise ValueError("over is empty: it must name a parameter or a keyword, with its values.")
    grid = Grid(tuple(_axis(name, values) for name, values in over.items()))
    require_memory(
        grid.size * _BYTES_PER_POINT, f"A sweep of {grid.size:,} points", "Use a coarser grid."
    )
    return grid


def is_number(value: Any) -> bool:
    """Whether this is a real number, and not a switch."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _axis(name: str, given: Any) -> Axis:
    if checks.is_traced([*given.values()] if isinstance(given, Mapping) else given):
        raise TypeError("sweep returns a dataset, so it cannot run under jit, vmap or grad.")
    keys = _listed(name, list(given)) if isinstance(given, Mapping) else None
    values = _listed(name, given.values() if keys else given)
    if any(isinstance(value, float) and math.isnan(value) for value in values):
        raise ValueError(f"over[{name!r}] holds NaN.")
    shown = list(map(_with_all_digits, values)) if name == "initial_nodes" else values
    return Axis(name, values, as_labels(keys or shown), keys)


def _with_all_digits(nodes: object) -> object:
    """An array or a Series would print its floats rounded."""
    if isinstance(nodes, dict):
        return {state: _with_all_digits(listed) for state, listed in nodes.items()}
    has_floats = getattr(getattr(nodes, "dtype", None), "kind", None) == "f"
    return np.asarray(nodes).tolist() if has_floats else nodes


def _listed(name: str, given: Any) -> list[Any]:
    if isinstance(given, jax.Array) and not is_key(given):
        given = np.asarray(given)
    single = isinstance(given, str | bytes) or getattr(given, "ndim", 1) == 0
    if single or isinstance(given, Set) or not isinstance(given, Iterable):
        raise TypeError(
            f"over[{name!r}] must be a list of values, or a dict of label: value, "
            f"not {given!r:.80}."
        )
    values = [_plain(value) for value in given]
    if not values:
        raise ValueError(f"over[{name!r}] has no values.")
    return values


def _plain(value: Any) -> Any:
    scalar = getattr(value, "ndim", None) == 0 and not is_key(value)
    return value.item() if scalar else value


def is_key(value: Any) -> bool:
    """Whether this is a JAX key, or an array of them."""
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def as_labels(values: Sequence[object], positions: bool = True) -> np.ndarray:
    """As `simple_labels`, but text takes over where that would round a label or merge two.

    Without `positions`, labels whose descriptions agree are spelt out as Python would write them.
    """
    if all(isinstance(value, numbers.Real) for value in values):
        return _exact_numbers(list(map(_plain, values)))
    labels = simple_labels(values)
    if all(isinstance(value, str) for value in values):
        is_clear = len(set(labels)) == len(set(values))
    else:
        is_clear = positions or labels.dtype.kind == "U"
    return labels if is_clear else np.array([storable(repr(_plain(value))) for value in values])


def simple_labels(values: Sequence[object]) -> np.ndarray:
    """Numbers and text label themselves. Other things get a description, or else a position."""
    if all(isinstance(value, numbers.Real) for value in values):
        return np.array(values)
    texts = [storable(value) if isinstance(value, str) else describe(value) for value in values]
    clear = len(set(texts)) == len(texts) or all(isinstance(value, str) for value in values)
    return np.array(texts) if clear else np.arange(len(values))


def _exact_numbers(values: list[float]) -> np.ndarray:
    """The numbers in a type of netCDF's that holds them all exactly, or else as text."""
    if all(isinstance(value, bool) for value in values) or all(
        isinstance(v, float) for v in values
    ):
        return np.array(values)
    has_floats = not all(isinstance(value, int) for value in values)
    for dtype in [np.float64] * has_floats + [np.int64, np.uint64]:
        with contextlib.suppress(OverflowError, ValueError):
            if (array := np.array(values, dtype)).tolist() == values:
                return array
    return np.array(list(map(str, values)))
