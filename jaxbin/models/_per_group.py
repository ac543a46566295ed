"""A value for each group of a network."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbin.core import checks
from jaxbin.core.notices import first_few
from jaxbin.core.result import summarise
from jaxbin.core.types import Numbers
from jaxbin.networks.groups import Groups
from jaxbin.networks.types import Label

T = TypeVar("T")


class _Labels(tuple[Hashable, ...]):
    """A tuple that finds an item in constant time. Copies of a pytree share it, and its table."""

    @functools.cached_property
    def positions(self) -> dict[Hashable, int]:
        return {label: position for position, label in enumerate(self)}

    def __reduce__(self) -> tuple[type, tuple[tuple[Hashable, ...]]]:
        return _Labels, (tuple(self),)


class PerGroup(eqx.Module):
    """A value for each group of a `Groups`. Use it for a model's parameter, or for `initial`.

    A node's rates use the values of its own group. The theory is differentiable in them, and
    `per_group[label]` reads one.

    Args:
        values: A dict from labels to numbers, or an array in the order of the network's `labels`.
        default: With a dict, the value of every group that it leaves out.

    Attributes:
        values: The numbers, as an array.
        labels: The keys of the dict, in the same order; or None if an array was given.
        default: The value of the other groups, or None.

    Example:
        >>> import jaxbin as jb
        >>> recovery = jb.PerGroup({"north": 0.5}, default=2.0)
        >>> model = jb.models.SIS(infection=0.3, recovery=recovery)
        >>> print(model.recovery["north"], model.recovery["south"])
        0.5 2.0
    """

    values: Float[Array, " groups"]
    labels: tuple[Any, ...] | None = eqx.field(static=True)
    default: Float[Array, ""] | None

    def __init__(
        self, values: Mapping[Label, ArrayLike] | Numbers, default: ArrayLike | None = None
    ) -> None:
        given: Any = values
        self.labels = (
            _Labels(label for label, _ in given.items()) if hasattr(given, "items") else None
        )
        if self.labels is not None:
            given = [value for _, value in given.items()]
        elif default is not None:
            raise ValueError("default applies to a dict. An array has a value for every group.")
        if any(type(part).__name__ == "Schedule" for part in _parts(given, default)):
            raise TypeError(
                "A PerGroup cannot hold a Schedule, but a Schedule can hold a PerGroup for each "
                'period: Schedule(times=[10], values=[0.8, PerGroup({"north": 0.2}, default=0.8)]).'
            )
        if any(type(part).__name__.endswith("Duration") for part in _parts(given, default)):
            raise TypeError(
                "A PerGroup cannot hold a Duration, but a Duration's mean and sd can each be a "
                'PerGroup: Duration.gamma(mean=PerGroup({"child": 4}, default=6), sd=2).'
            )
        self.values = checks.floats("PerGroup's values", given)
        self.default = (
            None if default is None else checks.number_or_nan("PerGroup's default", default)
        )
        if self.values.ndim != 1 or not self.values.size:
            raise ValueError(
                "PerGroup takes one number for each group, as a dict by label or as a list, not "
                f"an array of shape {self.values.shape}."
            )
        if self.labels is not None and len(set(self.labels)) < len(self.labels):
            raise ValueError(
                f"PerGroup has a label more than once, among {first_few(self.labels)}."
            )

    def __getitem__(self, label: Hashable) -> Float[Array, ""]:
        if self.labels is None:
            raise TypeError("This PerGroup was made from an array, and has no labels: use values.")
        if (position := _position(self.labels, label)) is not None:
            return self.values[..., position]
        if self.default is None:
            raise KeyError(f"No value has the label {label!r}. They are {first_few(self.labels)}.")
        return self.default

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.values, dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `values`."""
        return np.shape(self.values)

    @property
    def ndim(self) -> int:
        """The number of axes of `values`."""
        return len(self.shape)

    __iter__ = None  # or Python would try the labels 0, 1, 2, …

    def __repr__(self) -> str:
        text = summarise(self.values)
        if self.labels is not None and len(self.labels) <= 6 and np.ndim(self.values) == 1:
            pairs = zip(self.labels, self.values, strict=True)
            text = "{" + ", ".join(f"{label!r}: {summarise(value)}" for label, value in pairs) + "}"
        rest = "" if self.default is None else f", default={summarise(self.default)}"
        return f"PerGroup({text}{rest})"


def _position(labels: tuple[Hashable, ...], label: object) -> int | None:
    if isinstance(label, np.ndarray | jax.Array) and label.ndim == 0:
        label = label.item()
    # An earlier release's pickle holds a plain tuple.
    known = labels if isinstance(labels, _Labels) else _Labels(labels)
    return known.positions.get(label) if isinstance(label, Hashable) else None


def _parts(values: Any, default: Any) -> list[Any]:
    return [*values, default] if isinstance(values, list | tuple) else [values, default]


def is_per_group(value: Any) -> bool:
    return isinstance(value, PerGroup)


def varies_by_group(tree: Any) -> bool:
    """Whether there is a `PerGroup` anywhere in a model."""
    return any(map(is_per_group, jax.tree.leaves(tree, is_leaf=is_per_group)))


def in_order_of(groups: Groups | None, value: PerGroup, name: str) -> Float[Array, " groups"]:
    """A value for each of the network's labels. Errors speak of `name`."""
    if groups is None:
        raise ValueError(
            f"{name} is a PerGroup, but the network has no groups. Pass "
            "jaxbin.Groups(graph, by=...) as the network."
        )
    values, count = checks.floats(name, value.values), len(groups._labels)
    if value.labels is None and values.shape != (count,):
        raise ValueError(
            f"{name} has {values.size:,} values, but the network has {count:,} groups: "
            f"{first_few(groups._labels)}."
        )
    if value.labels is None:
        return values
    sources = np.full(count, len(value.labels))
    try:
        sources[[groups.index(label) for label in value.labels]] = np.arange(len(value.labels))
    except ValueError as error:
        raise ValueError(f"In {name}: {error}") from None
    if value.default is not None:
        return checks.numpy_for(value).append(values, checks.floats(name, value.default))[sources]
    if missing := [groups._labels[group] for group in np.flatnonzero(sources == len(values))]:
        raise ValueError(
            f"{name} has no value for {first_few(missing)}. Give every group one, or pass "
            "default= to PerGroup."
        )
    return values[sources]


def labelled(tree: T, groups: Groups | None, owner: str) -> T:
    """The tree with each `PerGroup` as a dict of all the network's labels, in their order."""

    def label(value: PerGroup) -> PerGroup:
        assert groups is not None
        return PerGroup(dict(zip(groups._labels, value.values, strict=True)))

    tree = aligned(tree, groups, owner)
    return jax.tree.map(lambda v: label(v) if is_per_group(v) else v, tree, is_leaf=is_per_group)


def aligned(model: T, groups: Groups | None, owner: str) -> T:
    """The model with each `PerGroup` as an array in the order of the network's labels."""

    def align(path: Any, leaf: Any) -> Any:
        name = owner + jax.tree_util.keystr(path).replace(".", "'s ", 1)
        return PerGroup(in_order_of(groups, leaf, name)) if is_per_group(leaf) else leaf

    if not varies_by_group(model):
        return model
    return jax.tree_util.tree_map_with_path(align, model, is_leaf=is_per_group)


def in_group(model: T, group: Any) -> T:
    """An aligned model as the nodes of a group see it. An array of groups gives arrays."""
    if not varies_by_group(model):
        return model
    return jax.tree.map(
        lambda leaf: checks.floats("values", leaf.values)[group] if is_per_group(leaf) else leaf,
        model,
        is_leaf=is_per_group,
    )
