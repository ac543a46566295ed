"""What some points of a sweep gave, as named arrays whose first axis counts the points."""

import dataclasses
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbin.core import checks
from jaxbin.core.flows import Flows
from jaxbin.core.result import Result
from jaxbin.core.status import Status
from jaxbin.models._duration import Duration
from jaxbin.models._parameters import Parametrised, parameters
from jaxbin.models._per_group import PerGroup
from jaxbin.models._schedule import Schedule
from jaxbin.sweeps.names import require_plain, unused
from jaxbin.sweeps.text import storable


class Outcomes(NamedTuple):
    """`errors` holds the exception's text for each point that raised one, and "" for the rest."""

    points: np.ndarray
    status: np.ndarray
    errors: np.ndarray
    values: dict[str, np.ndarray]

    @property
    def all_raised(self) -> bool:
        """Whether every point ended in an exception that no solver accounts for."""
        return bool(np.all((self.errors != "") & (self.status == Status.FAILED)))


def named_values(result: Any, is_label: Callable[[Hashable], bool]) -> dict[str, Any]:
    """The numbers, arrays and text in whatever an analysis returned. They may be traced.

    `is_label` tells the names of states and groups, which may name a result whatever they are.
    """
    for key, member in (_members(result) or {}).items():
        if member is not None and not is_label(key):
            require_plain(key)
    found = list(_flatten(result, ()))
    values = dict(found)
    # Two may have the same name, as the share of "error_I" and the error of the share of "I" do.
    last = {name: place for place, (name, _) in enumerate(found)}
    for place, (name, value) in enumerate(found):
        if place != last[name]:
            values[unused(name, values)] = value
    if not values:
        raise TypeError(f"The analysis returned no numbers to sweep, only {result!r:.80}.")
    return values


def succeeded(points: Sequence[int], values: dict[str, np.ndarray]) -> Outcomes:
    """The outcomes of points at which the analysis returned, if only with a failed `status`."""
    values = dict(values)
    own = values.get("status")
    if own is not None and own.dtype.kind in "iu" and own.ndim == 1:
        status = values.pop("status")
    else:
        status = np.where(_blank(values, len(points)), Status.FAILED, Status.OK)
    errors = np.full(len(points), "")
    return Outcomes(np.asarray(points), status.astype(np.int32), errors, values)


def raised(point: int, status: Status, error: Exception) -> Outcomes:
    """The outcome of a point that ended in an exception."""
    text = storable(f"{type(error).__name__}: {error}"[:500])
    return Outcomes(np.array([point]), np.array([status], np.int32), np.array([text]), {})


def merge(parts: Sequence[Outcomes]) -> Outcomes:
    """The parts as one, in the order of the points and with each point once."""
    parts = sorted(parts, key=lambda part: part.points.min())
    points, once = np.unique(np.concatenate([part.points for part in parts]), return_index=True)
    names = dict.fromkeys(name for part in parts for name in part.values)
    return Outcomes(
        points,
        np.concatenate([part.status for part in parts])[once],
        np.concatenate([part.errors for part in parts])[once],
        {name: _joined(name, parts)[once] for name in names},
    )


def _joined(name: str, parts: Sequence[Outcomes]) -> np.ndarray:
    """One result over all parts. Where it is absent or shorter, NaN or "" fills the gap."""
    arrays = [part.values[name] for part in parts if name in part.values]
    if len({(array.ndim, array.dtype.kind == "U") for array in arrays}) > 1:
        raise TypeError(
            f"The result {name!r} changes from point to point in its kind or number of axes."
        )
    if len(arrays) == len(parts) and len({array.shape[1:] for array in arrays}) == 1:
        return np.concatenate(arrays)
    gap = np.array("" if arrays[0].dtype.kind == "U" else np.nan)
    dtype = np.result_type(gap, *{array.dtype for array in arrays})
    shape = np.max([array.shape for array in arrays], axis=0)[1:]
    padded = [np.full((part.points.size, *shape), gap, dtype) for part in parts]
    for target, part in zip(padded, parts, strict=True):
        if (array := part.values.get(name)) is not None:
            target[tuple(map(slice, array.shape))] = array
    return np.concatenate(padded)


def _blank(values: dict[str, np.ndarray], count: int) -> np.ndarray:
    """Which points gave nothing but NaN: the sign of failure in a result without a status."""
    arrays = [v for name, v in values.items() if v.dtype.kind == "f" and v.size and name != "ts"]
    blank = [np.isnan(array).reshape(count, -1).all(axis=1) for array in arrays]
    return np.all(blank, axis=0) if blank else np.zeros(count, bool)


def _flatten(value: object, keys: tuple[Hashable, ...]) -> Iterator[tuple[str, Array | np.ndarray]]:
    members = _members(value)
    if isinstance(value, Flows):
        for name, array in value._named():
            yield from _flatten(array, (*keys, name))
        return
    if members is None:
        yield from _leaf(value, "_".join(map(str, keys)) if keys else "value").items()
        return
    for key, member in members.items():
        if member is not None:
            yield from _flatten(member, (*keys, key))


def _members(value: Any) -> Mapping[Any, Any] | None:
    if isinstance(value, Parametrised):
        return parameters(value)
    if isinstance(value, PerGroup | Flows):
        return None
    if isinstance(value, Duration):
        return value._numbers()
    if isinstance(value, Schedule) and isinstance(value.values, tuple):
        return {"times": value.times, "values": dict(enumerate(value.values))}
    if isinstance(value, Result):
        return {name: member for name, member in value._shown().items() if _is_summary(member)}
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return value._asdict()
    return value if isinstance(value, Mapping) else None


def _is_summary(member: Any) -> bool:
    """States, branches and other structures within a result have no place on a grid."""
    kinds = str | dict | Flows | Parametrised | PerGroup
    return eqx.is_array_like(member) or isinstance(member, kinds)


def _leaf(value: Any, name: str) -> dict[str, Any]:
    if isinstance(value, str):
        return {name: np.array(storable(value))}
    try:
        value = value.values if isinstance(value, PerGroup) else value
        array = jnp.asarray(value) if checks.is_traced(value) else np.asarray(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind == "c":
        return {f"{name}_real": array.real, f"{name}_imag": array.imag}
    if array.dtype.kind not in "biufU":
        raise TypeError(
            "The analysis must return a result, a number, an array, text or a dict of these, "
            f"but its {name} is {value!r:.80}."
        )
    return {name: array}
