"""Sampled epidemics, from the exact process or from one of its diffusions."""

from __future__ import annotations

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxbin.core import checks
from jaxbin.core.limits import require_memory
from jaxbin.core.notices import warn
from jaxbin.core.result import Result
from jaxbin.core.seeds import Seed
from jaxbin.core.types import Numbers
from jaxbin.core.versions import enable_x64
from jaxbin.networks.degrees import Degrees
from jaxbin.networks.types import Graph
from jaxbin.simulation.runs import thread_count
from jaxbin.sir._diffusions import DIFFUSIONS
from jaxbin.sir._epidemic import Epidemic
from jaxbin.sir._exact import exact_final_sizes, exact_paths
from jaxbin.sir._model import LEVELS, SIR, as_sir
from jaxbin.sir._population import Cases, Population, as_population
from jaxbin.sir._reduction import MomentTable
from jaxbin.sir._sampler import Sampler

_STEP = 0.01  # in recovery times
_LONGEST_STEP = 0.5
_CAUTION = (
    "early extinctions of a diffusion are not to be trusted; "
    "take their share from extinction_probability"
)


class Epidemics(Result):
    """What `sir.simulate` returns: sampled epidemics, as NumPy arrays shaped (runs, times).

    Attributes:
        ts: The times that were asked for.
        susceptible: The share of people who are susceptible.
        infected: The share who are infected.
        recovered: The share who have recovered.
        theta: θ, the probability that a person of degree 1 has escaped so far.
        lam: λ, the sum of the degrees of the infected people, divided by N.
        level: The level that was asked for.
        caution: For a diffusion, what it gets wrong. Otherwise None.
        size: The number of people N.
        cases: How many of them started infected.
        infected_by_degree: With `by_degree=True`, the infected shares shaped (runs, degrees,
            times).
    """

    ts: Float[np.ndarray, " times"]
    susceptible: Float[np.ndarray, "runs times"]
    infected: Float[np.ndarray, "runs times"]
    recovered: Float[np.ndarray, "runs times"]
    theta: Float[np.ndarray, "runs times"]
    lam: Float[np.ndarray, "runs times"]
    level: str = eqx.field(static=True)
    caution: str | None = eqx.field(static=True)
    size: int = eqx.field(static=True, repr=False)
    cases: int = eqx.field(static=True, repr=False)
    infected_by_degree: Float[np.ndarray, "runs classes times"] | None = eqx.field(repr=False)


class DiffusionSizes(np.ndarray):
    """Final sizes from a diffusion: an array that prints its `caution`."""

    caution = _CAUTION

    def __repr__(self) -> str:
        return f"{np.asarray(self)!r}\ncaution: {self.caution}"

    def __str__(self) -> str:
        return f"{np.asarray(self)}\ncaution: {self.caution}"

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        # What is computed from the sizes is a plain array or number.
        return np.asarray(array)[()]


@checks.check_keywords
def simulate(
    model: SIR,
    network: Degrees | Graph,
    ts: Numbers,
    *,
    size: int | None = None,
    cases: Cases = 1,
    runs: int = 1,
    seed: Seed = 0,
    level: str = "exact",
    fixed: bool = False,
    by_degree: bool = False,
    dt: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Epidemics:
    """Sample epidemics in a finite population, from time 0.

    Args:
        model: A `sir.SIR`.
        network: A `Degrees`, from which each run draws its people. With a graph, its nodes are the
            people of every run, and a warning says that its links are ignored.
        ts: The times at which to report, in increasing order.
        size: The number of people. For a graph it may be left out.
        cases: How many random people start infected; or a dict from degrees to such numbers.
        runs: The number of independent runs.
        seed: An int or a JAX key. It fixes each run, whatever `ts`, `threads` and `runs` are.
        level: "exact", or one of the diffusions that approximate it: from the finest, "full",
            "partial", "reduced" or "semi-deterministic". A diffusion draws only the degrees of its
            cases, and gets early extinctions wrong.
        fixed: Whether every run has exactly size·P_k people of degree k.
        by_degree: Whether to return the infected share of each degree too, as `infected_by_degree`.
            The last two levels do not have it.
        dt: A diffusion's longest time step; by default 0.01/`recovery`.
        threads: How many threads share exact runs. By default, one for each usable core.
        progress: Whether to show a progress bar. By default it shows in terminals and notebooks.

    Returns:
        `Epidemics`, whose `susceptible`, `infected` and `recovered` are shaped (runs, times).

    Example:
        >>> import jaxbin as jb
        >>> model, net = jb.sir.SIR(beta=0.125), jb.Degrees.regular(4)
        >>> runs = jb.sir.simulate(model, net, [5, 50], size=10_000, cases=20, runs=10, seed=0)
        >>> print(runs.recovered.shape, f"{runs.recovered[:, -1].mean():.1f}")
        (10, 2) 0.8
    """
    with enable_x64(True):
        model = _concrete(model, network, ts, seed)
        population = as_population(network, size, cases, fixed)
        ts, runs = np.asarray(checks.times(ts)), checks.integer("runs", runs, 1)
        dt, threads = _checked_step(model, level, dt), thread_count(threads)
        if checks.flag("by_degree", by_degree) and level in ("reduced", "semi-deterministic"):
            raise ValueError(
                f"level={level!r} has no i_k for by_degree. Use 'partial', or slow_surface."
            )
        rows = 3 + by_degree * population.degrees.degrees.size
        require_memory(
            8 * runs * (rows + 5) * (len(ts) + 1), "The result", "Use fewer runs or times."
        )
        paths, epidemic = np.zeros((runs, rows, len(ts))), population.epidemic(model)
        if level == "exact":
            unlinked = exact_paths(model, population, ts, paths, seed, threads, progress)[:, None]
        else:
            _sampler(model, population, level, runs, dt, seed, progress).fill(paths, ts)
            unlinked = np.asarray(epidemic.unlinked)
        susceptible = np.minimum(paths[:, 0], 1)
        infected = np.minimum(paths[:, 1], 1 - susceptible) if level != "exact" else paths[:, 1]
        linked = (population.size - population.cases) / population.size - unlinked
        return Epidemics(
            ts,
            susceptible,
            infected,
            recovered=np.maximum(1 - susceptible - infected, 0),
            theta=_theta(epidemic, susceptible - unlinked, linked),
            lam=paths[:, 2],
            level=level,
            caution=None if level == "exact" else _CAUTION,
            size=population.size,
            cases=population.cases,
            infected_by_degree=paths[:, 3:] if by_degree else None,
        )


@checks.check_keywords
def final_sizes(
    model: SIR,
    network: Degrees | Graph,
    *,
    size: int | None = None,
    cases: Cases = 1,
    runs: int = 1,
    seed: Seed = 0,
    level: str = "exact",
    fixed: bool = False,
    dt: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Float[np.ndarray, " runs"]:
    """Sample the share of a finite population that an epidemic ever infects.

    The exact level jumps from one generation of cases to the next, so its cost hardly grows with
    `size`.

    Args:
        model: A `sir.SIR`.
        network: A `Degrees` or a graph, as in `sir.simulate`.
        size: The number of people. For a graph it may be left out.
        cases: How many random people start infected; or a dict from degrees to such numbers.
        runs: The number of independent runs.
        seed: An int or a JAX key. It fixes each run, whatever `threads` and `runs` are.
        level: "exact", "full", "partial", "reduced" or "semi-deterministic", as in `sir.simulate`.
        fixed: Whether every run has exactly size·P_k people of degree k.
        dt: A diffusion's longest time step; by default 0.01/`recovery`.
        threads: How many threads share exact runs. By default, one for each usable core.
        progress: Whether to show a progress bar. By default it shows in terminals and notebooks.

    Returns:
        A NumPy array with the share for each run, the first cases included.

    Example:
        With R0 = 2, about half of the outbreaks from one case take off:

        >>> import jaxbin as jb
        >>> model, net = jb.sir.SIR(beta=0.125), jb.Degrees.regular(4)
        >>> sizes = jb.sir.final_sizes(model, net, size=10_000, runs=2000, seed=0)
        >>> print(f"{(sizes > 0.1).mean():.1f}")
        0.5
    """
    with enable_x64(True):
        model = _concrete(model, network, seed)
        population = as_population(network, size, cases, fixed)
        runs = checks.integer("runs", runs, 1)
        dt, threads = _checked_step(model, level, dt), thread_count(threads)
        require_memory(16 * runs, "The result", "Use fewer runs.")
        if level == "exact":
            return exact_final_sizes(model, population, runs, seed, threads, progress)
        sizes = _sampler(model, population, level, runs, dt, seed, progress).final_sizes()
        return sizes.view(DiffusionSizes)


def _concrete(model: SIR, *others: Any) -> SIR:
    if checks.is_traced((model, others)):
        raise TypeError(
            "Sampled epidemics are NumPy arrays: call this outside jit, vmap and grad. "
            "solve and final_size_distribution work inside them."
        )
    return as_sir(model)


def _checked_step(model: SIR, level: str, dt: float | None) -> float:
    exact = checks.choice("level", level, LEVELS) == "exact"
    if exact and dt is not None:
        raise ValueError("The exact process has no time step: leave dt out, or choose a level.")
    period = 1 / float(model.recovery)
    if dt is None:
        return _STEP * period
    return float(checks.number("dt", dt, 0, _LONGEST_STEP * period, strict=True))


def _sampler(
    model: SIR,
    population: Population,
    level: str,
    runs: int,
    dt: float,
    seed: Seed,
    progress: bool | None,
) -> Sampler:
    if level in ("full", "partial"):
        _warn_of_empty_classes(population, level)
    diffusion = _diffusion(level, population.epidemic(model), np.array(population.size, float))
    return Sampler(diffusion, population, runs, dt, seed, progress)


def _warn_of_empty_classes(population: Population, level: str) -> None:
    """In a class of less than one person i_k swings below 0, and clipping inflates its noise."""
    squares = population.weights * population.degrees.degrees**2
    if squares @ (population.size * population.weights < 1) > squares.sum() / 2:
        warn(
            f"Most of ⟨k²⟩ comes from degrees with less than one person in {population.size:,}, "
            f"so level={level!r} overstates the noise. Use 'exact' or 'reduced'."
        )


@eqx.filter_jit
def _diffusion(level: str, epidemic: Epidemic, size: Any) -> Any:
    return DIFFUSIONS[level](epidemic, size)


def _theta(epidemic: Epidemic, left: np.ndarray, linked: np.ndarray) -> np.ndarray:
    """The θ at which M₀ has fallen as the susceptibles with links did: from `linked` to `left`."""
    xs, losses = map(np.asarray, _losses(epidemic))
    escaped = np.divide(left, linked, out=np.ones_like(left), where=linked > 0)
    with np.errstate(divide="ignore"):
        return np.exp(-np.interp(-np.log(np.clip(escaped, 0, 1)), losses, xs, right=np.inf))


@jax.jit
def _losses(epidemic: Epidemic) -> tuple[jax.Array, jax.Array]:
    """Pressures, dense enough for linear interpolation, and how far ln M₀ has fallen at each."""
    table = MomentTable(epidemic)
    xs = table.pressure(jnp.linspace(0, len(table.values) - 1, 2**14))
    return xs, table.values[0, 0] - jax.vmap(table)(xs)[:, 0]
