"""The numbers that a user's `free` names."""

import functools
import math
import numbers
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxbin.core import checks
from jaxbin.fitting.by_group import position_finder
from jaxbin.models._entries import Entry, choose_entry, entries, has_entries
from jaxbin.models._parameters import Parametrised, parameters
from jaxbin.models._per_group import is_per_group, labelled
from jaxbin.models._schedule import is_schedule
from jaxbin.networks.groups import Groups


class Unknown(NamedTuple):
    """One number to fit: an `entry` of "initial" or of a parameter. Messages use its `label`."""

    name: str
    entry: Entry
    label: str

    @property
    def is_time(self) -> bool:
        """Whether it is the time of a switch."""
        return self.label.startswith(f"{self.name}.times")


class Block(NamedTuple):
    """The unknowns in one array of a parameter: their `positions`, and flat `places` in it."""

    name: str
    leaf: int
    positions: Int[np.ndarray, " members"]
    places: Int[np.ndarray, " members"]

    def of(self, parameter: PyTree) -> Float[np.ndarray, " members"]:
        """Their values in the parameter."""
        return np.ravel(jax.tree.leaves(parameter)[self.leaf])[self.places]

    def set(self, parameter: PyTree, values: Array | np.ndarray) -> PyTree:
        """An unchecked copy of the parameter with their values, out of those of all unknowns."""
        leaves, structure = jax.tree.flatten(parameter)
        old = leaves[self.leaf]
        sources = np.full(np.shape(old), -1)
        sources.flat[self.places] = self.positions
        if sources.ndim:
            leaves[self.leaf] = checks.numpy_for(old, values).where(
                sources < 0, old, values[sources]
            )
        else:
            value = values[int(sources)]
            leaves[self.leaf] = value if checks.is_traced(value) else float(value)
        return jax.tree.unflatten(structure, leaves)


def blocks_of(unknowns: Sequence[Unknown], given: Mapping[str, PyTree]) -> list[Block]:
    """The unknowns, gathered by the array that they are in."""
    members = defaultdict(list)
    for position, unknown in enumerate(unknowns):
        members[unknown.name, unknown.entry.leaf].append(position)
    blocks = []
    for (name, leaf), positions in members.items():
        shape = np.shape(jax.tree.leaves(given[name])[leaf])
        flat = np.arange(math.prod(shape)).reshape(shape)
        places = [flat[unknowns[position].entry.place] for position in positions]
        blocks.append(Block(name, leaf, np.array(positions), np.array(places)))
    return blocks


def require_initial(initial: object) -> None:
    """For data that are predicted from an initial condition."""
    if initial is None:
        raise TypeError("These data need initial=, the initial condition as in solve.")


def as_start(initial: PyTree, groups: Groups | None) -> PyTree:
    """A user's `initial`, as a fit varies it."""
    require_initial(initial)
    if _is_number(initial):
        return checks.number("initial", initial, 0, 1)
    return labelled(initial, groups, "initial")


def as_unknowns(
    free: object,
    model: Parametrised,
    initial: object,
    groups: Groups | None,
    of_data: Mapping[str, PyTree] | None = None,
) -> tuple[Unknown, ...]:
    """The unknowns in the order of `free`. Each `PerGroup` must have all the network's labels."""
    texts = [free] if isinstance(free, str) else free
    if isinstance(texts, dict) or not isinstance(texts, Iterable):
        raise TypeError(
            f"free must list the names of the parameters to fit, not {free!r:.80}. The fit starts "
            "from their values in the model."
        )
    others = {} if initial is None else {"initial": initial if is_per_group(initial) else 0.0}
    others |= of_data or {}
    given = others | parameters(model)
    chooser = functools.cache(lambda name: _chooser(name, given[name], groups))
    unknowns = []
    for text in texts:
        parts = re.fullmatch(r"(\w+)([.\[].*)?", text) if isinstance(text, str) else None
        name = checks.choice("name in free", parts[1] if parts else text, given)
        if name in others and name in parameters(model):
            raise ValueError(f"{type(model).__name__} has a parameter named {name}. Rename it.")
        if name == "initial" and not (is_per_group(initial) or _is_number(initial)):
            raise ValueError(
                "To free initial, give it as one number or PerGroup: the share of the seed state."
            )
        unknowns += chooser(name)(text.removeprefix(name))
    if not unknowns:
        raise ValueError(f"free must name at least one of {', '.join(map(repr, given))}.")
    if repeated := [unknown for unknown, count in Counter(unknowns).items() if count > 1]:
        raise ValueError(f"free names {repeated[0].label} twice.")
    return tuple(unknowns)


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Number) or eqx.is_array(value)


def _chooser(name: str, value: PyTree, groups: Groups | None) -> Callable[[str], list[Unknown]]:
    """From what follows a parameter's name to its unknowns. `free` may list thousands singly."""
    if has_entries(value):
        whole = ".values" * is_schedule(value)
        return functools.partial(_among_entries, name, whole, entries(name, value))
    every = [
        Unknown(
            name, Entry(0, index), name + "".join(f"[{i}]" for i in _index_as_written(value, index))
        )
        for index in np.ndindex(np.shape(value))
    ]
    by_label = {unknown.label: unknown for unknown in every}
    position = position_finder(groups) if groups and is_per_group(value) else None

    def choose(rest: str) -> list[Unknown]:
        if not rest:
            return every
        if position and (label := re.fullmatch(r"\[(['\"]?)(.+)\1\]", rest)):
            return [every[position(label[2])]]
        if rest.startswith("."):
            raise ValueError(
                f"free names {name}{rest}, but {name} is not a Schedule or a Duration."
            )
        if (chosen := by_label.get(name + re.sub(", ?", "][", rest))) is None:
            raise ValueError(f"free names {name}{rest}, but {name} has shape {np.shape(value)}.")
        return [chosen]

    return choose


def _index_as_written(value: PyTree, index: tuple[int, ...]) -> Iterable[Hashable]:
    return [value.labels[index[0]]] if is_per_group(value) else index


def _among_entries(name: str, whole: str, known: dict[str, Entry], rest: str) -> list[Unknown]:
    """All the numbers whose names begin so. Unless it names a part, the part `whole` is meant."""
    text = name + whole * (not rest.startswith(".")) + rest
    within = (f"{text}[", f"{text}.")
    chosen = [text] if text in known else [label for label in known if label.startswith(within)]
    if not chosen:
        choose_entry("name in free", name + rest, known)
    return [Unknown(name, known[label], label) for label in chosen]
