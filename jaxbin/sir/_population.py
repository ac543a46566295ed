"""Who is there when a finite epidemic starts."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxbin.core import checks
from jaxbin.networks.adjacency import degree_sequence
from jaxbin.networks.degrees import Degrees
from jaxbin.sir._epidemic import Epidemic
from jaxbin.sir._model import SIR, State, class_of, probabilities, warn_of_ignored_links

Cases = int | Mapping[int, int]
Counts = Int[np.ndarray, "runs classes"]

# The sum of all degrees must fit in 64 bits, and NumPy's hypergeometric sampler stops at 1e9.
MAX_SIZE = 10**11
MAX_FIXED_SIZE = 10**9 - 1


@dataclasses.dataclass(frozen=True)
class Population:
    """`size` people, of whom `cases` are infected: `chosen` of each degree, or else uniformly.

    A `fixed` population has size·P_k people of degree k, the cases among them. In any other, each
    person who is not a chosen case draws a degree anew in each run.
    """

    degrees: Degrees
    size: int
    cases: int
    chosen: Int[np.ndarray, " classes"] | None
    fixed: bool

    def epidemic(self, model: SIR, cases: int | None = None) -> Epidemic:
        """The expected start, or the same with its seed scaled to that many `cases`."""
        weights = probabilities(self.degrees)
        share = (self.cases if cases is None else cases) / self.size
        infected = share * (
            weights if self.chosen is None else jnp.asarray(self.chosen / self.cases)
        )
        susceptible = jnp.maximum(weights - infected, 0) if self.fixed else (1 - share) * weights
        k = jnp.asarray(self.degrees.degrees, weights.dtype)
        return Epidemic(model, k, State(susceptible, infected, jnp.ones((), weights.dtype)))

    def draw_cases(self, generator: np.random.Generator, runs: int) -> Counts:
        """The number of first cases of each degree."""
        if self.chosen is not None:
            return np.tile(self.chosen, (runs, 1))
        if self.fixed:
            return generator.multivariate_hypergeometric(self.counts, self.cases, runs)
        return generator.multinomial(self.cases, self.weights, runs)

    def draw(self, generator: np.random.Generator, runs: int) -> tuple[Counts, Counts]:
        """The numbers of susceptibles and of first cases, of each degree."""
        cases = self.draw_cases(generator, runs)
        if self.fixed:
            return self.counts - cases, cases
        return generator.multinomial(self.size - self.cases, self.weights, runs), cases

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """P_k, in 64 bits."""
        weights = np.asarray(self.degrees.probabilities, np.float64)
        return weights / weights.sum()

    @functools.cached_property
    def counts(self) -> np.ndarray:
        """The people of each degree, in a fixed population."""
        return np.rint(self.size * self.weights).astype(np.int64)


def as_population(network: Any, size: int | None, cases: Cases, fixed: bool) -> Population:
    """The population that a user's arguments describe. A graph fixes its size and its degrees."""
    fixed = checks.flag("fixed", fixed)
    if not isinstance(network, Degrees):
        sequence = degree_sequence(network)
        if size is not None and checks.integer("size", size, 1) != len(sequence):
            raise ValueError(
                f"size is {size:,}, but the graph has {len(sequence):,} nodes. Leave size out, or "
                "pass Degrees.from_graph(graph) to draw a population of any size."
            )
        warn_of_ignored_links(f" with size={len(sequence)} and fixed=True")
        network, size, fixed = Degrees.from_sequence(sequence), len(sequence), True
    elif size is None:
        raise TypeError("size, the number of people, is needed unless network is a graph.")
    size = checks.integer("size", size, 1, MAX_FIXED_SIZE if fixed else MAX_SIZE)
    chosen = _by_class(network, cases) if isinstance(cases, Mapping) else None
    total = checks.integer("cases", cases if chosen is None else chosen.sum(), 1)
    if total > size:
        raise ValueError(f"cases must be at most size: {total:,} cases among {size:,} people.")
    population = Population(network, size, total, chosen, fixed)
    if fixed and not checks.is_traced(network):
        _check_counts(population)
    return population


def _by_class(degrees: Degrees, cases: Mapping[int, int]) -> np.ndarray:
    chosen = np.zeros(degrees.degrees.size, np.int64)
    for degree, count in cases.items():
        count = checks.integer(f"cases[{degree}]", count, 0, MAX_SIZE)
        chosen[class_of(degrees, degree, "cases")] = count
    return chosen


def _check_counts(population: Population) -> None:
    expected, counts = population.size * population.weights, population.counts
    rounding = 8 * np.finfo(population.degrees.probabilities.dtype).eps
    if not np.allclose(expected, counts, rounding, 0) or counts.sum() != population.size:
        raise ValueError(
            "With fixed=True, size·P_k must be a whole number for every degree: rounding would "
            "empty the rare degrees that drive the epidemic. Draw the degrees of one population, "
            "and pass Degrees.from_sequence of them."
        )
    if population.chosen is not None and (excess := population.chosen > counts).any():
        first = excess.argmax()
        raise ValueError(
            f"cases asks for {population.chosen[first]:,} of degree "
            f"{population.degrees.degrees[first]}, but only {counts[first]:,} people have it."
        )
