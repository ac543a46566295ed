"""The law of the final size, without sampling."""

from __future__ import annotations

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbin.core import checks
from jaxbin.core.failure import reports_failure
from jaxbin.core.result import Result
from jaxbin.core.status import Status, failure, first_failure
from jaxbin.models._parameters import in_domains
from jaxbin.networks.degrees import Degrees
from jaxbin.networks.types import Graph
from jaxbin.sir._epidemic import Epidemic
from jaxbin.sir._model import LEVELS, SIR, as_sir
from jaxbin.sir._outcome import take_off
from jaxbin.sir._passage import first_passage
from jaxbin.sir._population import Cases, as_population
from jaxbin.sir._reduction import late_degree
from jaxbin.sir._roots import Scalar

_POINTS = 401
_REACH = 6  # standard deviations on each side of the mean
_MASS_TOLERANCE = 1e-2
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)


class FinalSizeDistribution(Result):
    """What `sir.final_size_distribution` returns. `plot.final_sizes` draws it.

    If there are no major outbreaks, their mean, spread and density are 0.

    Attributes:
        minor_share: The probability that the outbreak dies out early.
        major_mean: The mean share of the population that a major outbreak infects.
        major_sd: Its standard deviation.
        separated: Whether that mean is three standard deviations above 0. If not, major and minor
            outbreaks overlap, and you should sample with `sir.final_sizes` instead.
        status: 0, or the `Status` of a failure if you passed `throw=False`.
        level: The level that was asked for.
        sizes: Increasing final sizes.
        density: The probability density of major outbreaks at those sizes. For that of all
            outbreaks, multiply by 1 − `minor_share`.
    """

    minor_share: Scalar
    major_mean: Scalar
    major_sd: Scalar
    separated: Bool[Array, ""]
    status: Int[Array, ""]
    level: str = eqx.field(static=True)
    sizes: Float[Array, " points"] = eqx.field(repr=False)
    density: Float[Array, " points"] = eqx.field(repr=False)


class _Major(NamedTuple):
    mean: Scalar
    sd: Scalar
    sizes: Array
    density: Array
    accurate: Bool[Array, ""]


class _Ensemble(NamedTuple):
    """What varies from run to run, and at which level. It is static under `jit`."""

    level: str
    fixed: bool
    uniform: bool


@reports_failure
def final_size_distribution(
    model: SIR,
    network: Degrees | Graph,
    *,
    size: int | None = None,
    cases: Cases = 1,
    level: str = "exact",
    fixed: bool = False,
    throw: bool = True,
) -> FinalSizeDistribution:
    """Compute the distribution that `sir.final_sizes` samples, for a large population.

    At every level, the chance of a minor outbreak comes from the branching process. Major outbreaks
    follow the level's Gaussian limit, which overstates their spread if the largest degree is near
    `size`. The "semi-deterministic" level has its exact distribution instead, above a quarter of
    the deterministic size.

    Args:
        model: A `sir.SIR`.
        network: A `Degrees`. A graph is reduced to its degrees, with a warning.
        size: The number of people. For a graph it may be left out.
        cases: How many random people start infected; or a dict from degrees to such numbers.
        level: "exact", "full", "partial", "reduced" or "semi-deterministic", as in `sir.simulate`.
        fixed: Whether every outbreak has exactly size·P_k people of degree k.
        throw: Whether a failure raises `SolverError`. If False, the result holds NaN and its
            `status` says why.

    Returns:
        A `FinalSizeDistribution`, with the `minor_share`, and the `major_mean` and `major_sd`.

    Example:
        >>> import jaxbin as jb
        >>> model, net = jb.sir.SIR(beta=0.125), jb.Degrees.regular(4)
        >>> law = jb.sir.final_size_distribution(model, net, size=1000)
        >>> print(f"{law.minor_share:.2f}, {law.major_mean:.3f} +- {law.major_sd:.3f}")
        0.50, 0.797 +- 0.029
    """
    model, population = as_sir(model), as_population(network, size, cases, fixed)
    level = checks.choice("level", level, LEVELS)
    if level == "semi-deterministic" and checks.float_dtype() != np.float64:
        raise ValueError(
            "level='semi-deterministic' needs 64-bit floats here: set JAX_ENABLE_X64=1."
        )
    # To the order of a Gaussian limit one case is a vanishing seed, and the mean is `final_size`.
    seeded = population.cases - (level != "semi-deterministic")
    return _distribution(
        population.epidemic(model, 0),
        population.epidemic(model, seeded),
        jnp.asarray(population.size, float),
        jnp.asarray(population.cases if population.chosen is None else population.chosen, float),
        _Ensemble(level, population.fixed, population.chosen is None),
    )


@eqx.filter_jit
def _distribution(
    unseeded: Epidemic, epidemic: Epidemic, size: Scalar, cases: Array, ensemble: _Ensemble
) -> FinalSizeDistribution:
    chance = take_off(unseeded, unseeded.k)
    chance = unseeded.start.susceptible @ chance if ensemble.uniform else chance
    minor_share = jnp.exp(jax.scipy.special.xlog1py(cases, -chance).sum())
    possible = minor_share < 1

    # Without major outbreaks the formulas divide by 0, and the NaN would reach gradients.
    epidemic = jax.tree.map(lambda a, b: jnp.where(possible, a, b), epidemic, _stand_in(epidemic))
    if ensemble.level == "semi-deterministic":
        major = _passage_law(epidemic, size)
    else:
        major = _gaussian_law(epidemic, size, ensemble)
    mean, sd, density = (jnp.where(possible, v, 0.0) for v in (major.mean, major.sd, major.density))
    sizes = jnp.where(possible, major.sizes, jnp.linspace(0, 1, major.sizes.size))
    status = first_failure(
        failure(~in_domains(unseeded.model), Status.INVALID_MODEL),
        failure(possible & ~major.accurate, Status.NOT_CONVERGED),
    )
    return FinalSizeDistribution(
        minor_share, mean, sd, mean > 3 * sd, status, ensemble.level, sizes, density
    )


def _stand_in(epidemic: Epidemic) -> Epidemic:
    """An ordinary epidemic of the same shape: degree 1, R0 = 2, and 1% infected."""
    ones = jax.tree.map(jnp.ones_like, epidemic)
    even = ones.k / ones.k.size
    return eqx.tree_at(
        lambda e: (e.model.beta, e.start.susceptible, e.start.infected),
        ones,
        (2.0, 0.99 * even, 0.01 * even),
    )


def _gaussian_law(epidemic: Epidemic, size: Scalar, ensemble: _Ensemble) -> _Major:
    end = epidemic.end()
    mean, variance = epidemic.ever_infected(end), _variance(epidemic, end, ensemble) / size
    sd = jnp.sqrt(jnp.maximum(variance, jnp.finfo(variance.dtype).tiny))
    low, high = jnp.maximum(-_REACH, -mean / sd), jnp.minimum(_REACH, (1 - mean) / sd)
    scores = jnp.linspace(low, high, _POINTS)
    density = jax.scipy.stats.norm.pdf(scores) / sd
    return _Major(mean, sd, mean + sd * scores, density, jnp.isfinite(sd))


def _variance(epidemic: Epidemic, end: Scalar, ensemble: _Ensemble) -> Scalar:
    """N·Var(r). A unit of λ added during the outbreak infects `gain` more people in the end."""
    k, susceptible, infected = epidemic.k, epidemic.start.susceptible, epidemic.start.infected
    gain = -epidemic.model.beta * epidemic.moment(1, end) / epidemic.growth(end)
    caught, effect = -jnp.expm1(-k * end), 1 + gain * k
    variance = gain**2 * infected @ k**2
    if ensemble.level in ("exact", "full"):
        variance += susceptible @ (caught * (effect**2 + (gain * k) ** 2) - (caught * effect) ** 2)
    else:
        variance += gain**2 * (2 * epidemic.depletion(2, end) + _theta_noise(epidemic, end))
    if ensemble.level == "reduced":
        variance += gain**2 * (late_degree(epidemic) * epidemic.lam - infected @ k**2)

    # What is drawn at the start of each run: the degrees of the susceptibles, and of the cases.
    exact = ensemble.level == "exact"
    if exact and not ensemble.fixed:
        variance += _scatter(susceptible, caught * effect)
    if ensemble.uniform and ensemble.fixed:
        seed_effect = (1 - caught) * effect if exact else effect
        variance += susceptible.sum() * _scatter(infected, seed_effect)
    elif ensemble.uniform:
        variance += _scatter(infected, effect)
    return variance


def _scatter(shares: Array, values: Array) -> Scalar:
    """N times the variance of Σ values / N, over people whose degrees are drawn from `shares`."""
    total = shares.sum()
    return shares @ (values - shares @ values / jnp.where(total > 0, total, 1.0)) ** 2


def _theta_noise(epidemic: Epidemic, end: Scalar) -> Scalar:
    """∫((γ/β)² − M₂²)/M₁ dx over the outbreak, by Gauss's rule in u = ln(1 + Kx)."""
    largest, threshold = epidemic.k[-1], epidemic.model.recovery / epidemic.model.beta
    half = jnp.log1p(largest * end) / 2

    def integrand(u: Scalar) -> Scalar:
        x = jnp.expm1(u) / largest
        return (
            (threshold**2 - epidemic.moment(2, x) ** 2) / epidemic.moment(1, x) * (x + 1 / largest)
        )

    return half * jax.lax.map(integrand, half * (1 + _NODES)) @ _WEIGHTS


def _passage_law(epidemic: Epidemic, size: Scalar) -> _Major:
    passage = first_passage(epidemic, size)
    major = passage.sizes > epidemic.ever_infected(epidemic.end()) / 4
    mass = jnp.where(major, passage.mass, 0.0)
    mean = mass @ passage.sizes / mass.sum()
    sd = jnp.sqrt(mass @ (passage.sizes - mean) ** 2 / mass.sum())
    density = jnp.where(major, passage.density, 0.0) / mass.sum()
    return _Major(
        mean, sd, passage.sizes, density, jnp.abs(passage.mass.sum() - 1) < _MASS_TOLERANCE
    )
