"""Everything that a fit may vary, and the place of each unknown in it."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxbin.fitting.search import Vector
from jaxbin.fitting.unknowns import Block, Unknown, blocks_of
from jaxbin.models._parameters import Domain, domain, parameters


class Guess(NamedTuple):
    """A model, its initial condition, and the parameters `of_data`, such as a reported share."""

    model: PyTree
    initial: PyTree
    of_data: Mapping[str, PyTree]

    @property
    def named(self) -> dict[str, PyTree]:
        """Each part that `free` may name."""
        return {"initial": self.initial, **self.of_data} | parameters(self.model)

    def replace(self, named: Mapping[str, PyTree]) -> "Guess":
        """A copy with some of those parts changed."""
        of_data = {name: named.get(name, value) for name, value in self.of_data.items()}
        rest = {name: value for name, value in named.items() if name not in ("initial", *of_data)}
        return Guess(self.model.replace(**rest), named.get("initial", self.initial), of_data)


@dataclasses.dataclass(frozen=True)
class Unknowns:
    """The numbers that are free in the guess that was `given`.

    `domains` has the ranges of the data's own parameters. Data in time have `ts`: the time of a
    switch stays within them, and the misfit has a kink at each.
    """

    each: tuple[Unknown, ...]
    given: Guess
    ts: Float[np.ndarray, " times"] | None = None
    domains: Mapping[str, Domain] = dataclasses.field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.each)

    @property
    def labels(self) -> np.ndarray:
        """What to call each unknown."""
        return np.array([unknown.label for unknown in self.each])

    @property
    def names(self) -> np.ndarray:
        """The parameter that each unknown is in."""
        return np.array([unknown.name for unknown in self.each])

    @functools.cached_property
    def blocks(self) -> list[Block]:
        """The unknowns, gathered by the array that they are in."""
        return blocks_of(self.each, self.given.named)

    def start(self) -> Vector:
        """The values that they were given."""
        named, start = self.given.named, np.empty(len(self))
        for block in self.blocks:
            start[block.positions] = block.of(named[block.name])
        return start

    def by_name(
        self, values: Vector | Array, rest: Mapping[str, PyTree] | None = None
    ) -> dict[str, PyTree]:
        """The parameters that hold the unknowns, with `values` in their places."""
        rest = rest or self.given.named
        named = {block.name: rest[block.name] for block in self.blocks}
        for block in self.blocks:
            named[block.name] = block.set(named[block.name], values)
        return named

    def at(self, values: Vector | Array, rest: Guess | None = None) -> Guess:
        """The guess with these values of the unknowns."""
        rest = rest or self.given
        return rest.replace(self.by_name(values, rest.named))

    def declared_bounds(self, unknown: Unknown) -> tuple[float, float] | None:
        """The range of an unknown, if that is known without trying."""
        if unknown.is_time and self.ts is not None:
            return 0.0, float(self.ts[-1])
        known = {"initial": Domain(0, 1), **self.domains}
        declared = known.get(unknown.name) or domain(self.given.model, unknown.name)
        return None if declared == Domain() else (float(declared.low), float(declared.high))
