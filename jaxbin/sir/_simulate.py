"""Sampled epidemics, from the exact process or from one of its diffusions."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxbin.core import checks
from jaxbin.core.limits import require_memory
from jaxbin.core.notices import warn
from jaxbin.core.result import Result
from jaxbin.core.seeds import Seed
from jaxbin.core.versions import enable_x64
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
    """Shares of the population in each run, with θ and λ. A diffusion's has a `caution`."""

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
    network: Any,
    ts: ArrayLike,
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
    """Epidemics among `size` people, from time 0. A seed fixes them, whatever `ts` and `threads`.

    Args:
        network: `Degrees`, from which each run draws its people, or a graph, whose nodes' degrees
            are the people of every run. Its links are ignored, with a warning.
        cases: how many start infected, chosen uniformly; or a dict of degree: number.
        level: "exact", or a diffusion: "full", "partial", "reduced" or "semi-deterministic". A
            diffusion draws the degrees of its cases, and has the expected susceptibles.
        fixed: keep size·P_k people of degree k in every run, as a graph does.
        by_degree: also return i_k, as `infected_by_degree`. The two-variable levels have none.
        dt: a diffusion's longest step, by default 0.01/`recovery`.
        threads: the most to start; by default one for each core. A diffusion needs only one.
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
    network: Any,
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
    """The share ever infected in each run, cases included. The arguments are those of `simulate`.

    The exact sampler follows generations, not events, so its cost hardly grows with `size`.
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
