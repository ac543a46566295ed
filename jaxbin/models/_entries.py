"""Names for the numbers inside a parameter, such as "infection.times[0]" and "onset.mean"."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbin.core import checks
from jaxbin.models._duration import Duration
from jaxbin.models._per_group import PerGroup
from jaxbin.models._schedule import Schedule

_MOST_LISTED = 8


class Entry(NamedTuple):
    """One number in a parameter: the one at `place` in its array number `leaf`."""

    leaf: int = 0
    place: tuple[int, ...] = ()

    def of(self, parameter: Any) -> Any:
        """That number."""
        return np.asarray(jax.tree.leaves(parameter)[self.leaf])[self.place]

    def set(self, parameter: Any, value: Any) -> Any:
        """A copy of the parameter with `value` in that place. Nothing is checked."""
        leaves, structure = jax.tree.flatten(parameter)
        chosen = np.zeros(np.shape(leaves[self.leaf]), bool)
        chosen[self.place] = True
        xp = checks.numpy_for(leaves[self.leaf], value)
        leaves[self.leaf] = xp.where(chosen, value, leaves[self.leaf]) if self.place else value
        return jax.tree.unflatten(structure, leaves)


def has_entries(value: object) -> bool:
    return isinstance(value, Schedule | Duration)


def entries(name: str, parameter: Schedule | Duration) -> dict[str, Entry]:
    """Each number in the parameter that may vary by itself, by name."""

    def suffixes(value: Any) -> Iterator[list[str]]:
        if isinstance(value, PerGroup):
            yield [f"[{text}]" for text in _distinct_texts(value.labels or range(value.shape[0]))]
            yield from [[".default"]] * (value.default is not None)
        else:
            yield ["".join(f"[{i}]" for i in index) for index in np.ndindex(np.shape(value))]

    if isinstance(parameter, Duration):
        if parameter.law == "empirical":
            return {}
        parts = parameter._numbers()
    else:
        parts = {"times": parameter.times, "values": parameter.values}
        if isinstance(parameter.values, tuple):
            parts |= {f"values[{i}]": value for i, value in enumerate(parts.pop("values"))}
    names = [
        [f"{name}.{part}{s}" for s in leaf] for part in parts for leaf in suffixes(parts[part])
    ]
    return {
        text: Entry(leaf, index)
        for leaf, array in enumerate(jax.tree.leaves(parameter))
        for text, index in zip(names[leaf], np.ndindex(np.shape(array)), strict=True)
    }


def _distinct_texts(labels: Sequence[Hashable]) -> list[str]:
    """The labels as text: in quotes only if two would read alike, as 1 and "1" do."""
    texts = list(map(str, labels))
    return texts if len(set(texts)) == len(texts) else list(map(repr, labels))


def choose_entry(what: str, text: Any, known: dict[str, Entry]) -> None:
    """Refuse a `text` that names none of these numbers. They may be too many to list."""
    if not known:
        raise ValueError(
            f"The {what} {text!r} belongs to an empirical Duration, whose numbers cannot vary one "
            "by one. Use a gamma, lognormal or Weibull law, which has a mean and an sd."
        )
    if text not in known:
        names = list(known) if len(known) <= _MOST_LISTED else [*known][:2] + [*known][-1:]
        raise ValueError(
            f"Unknown {what} {text!r}.{checks.suggestion(text, known)} The numbers in that "
            f"parameter have names such as {', '.join(map(repr, names))}."
        )
