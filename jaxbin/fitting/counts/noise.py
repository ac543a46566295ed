"""What compares: the chance of counts, given their means and any dispersion."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Float

from jaxbin.core.compilation import compiled_quickly
from jaxbin.fitting.counts.counts import Counts
from jaxbin.fitting.objective import negligible_in_errors
from jaxbin.fitting.parts import Comparison
from jaxbin.fitting.search import Points, Trial

# The means of the counts, and then any dispersions.
Law = Float[Array, "1_or_2 *counts"]

# Far from the data a count can lie 10¹⁵ standard deviations out, and its rounding hide the rest.
_FARTHEST = 1e4
# From here on Stirling's series is exact to rounding, and a difference of log Γ is not.
_LARGE_DISPERSION = 100.0


def log_chances(counts: ArrayLike, law: Law) -> Array:
    """Of each count: Poisson, or negative binomial. One that is NaN has 0."""
    is_known, mean = ~jnp.isnan(counts), law[0]
    counts = jnp.where(is_known, counts, 0)
    # Where nothing is expected and nothing seen, the logarithm must not spoil the gradient.
    log_mean = jnp.log(jnp.where(counts > 0, mean, 1))
    common = counts * log_mean - special.gammaln(counts + 1)
    if len(law) == 1:
        return is_known * (common - mean)
    dispersion = law[1]
    spread = _log_rising(dispersion, counts) - (counts + dispersion) * jnp.log1p(mean / dispersion)
    return is_known * (common + spread)


def _log_rising(a: Array, n: Array) -> Array:
    """log(Γ(a + n) / (Γ(a)·aⁿ)), which tends to 0 as a grows."""

    def remainder(x: Array) -> Array:
        return 1 / x / 12 - (1 / x) ** 3 / 360

    small, large = jnp.minimum(a, 2 * _LARGE_DISPERSION), jnp.maximum(a, _LARGE_DISPERSION / 2)
    plain = special.gammaln(small + n) - special.gammaln(small) - n * jnp.log(small)
    series = (large + n - 0.5) * jnp.log1p(n / large) - n + remainder(large + n) - remainder(large)
    return jnp.where(a < _LARGE_DISPERSION, plain, series)


def variances(law: np.ndarray) -> np.ndarray:
    """Of each count, from its `Law`."""
    return law[0] + (law[0] ** 2 / law[1] if len(law) > 1 else 0)


class CountSlope(NamedTuple):
    """The `Slope` of minus the log-likelihood. The prediction is a `Law`, flattened."""

    counts: Points

    def loss(self, prediction: Array) -> Array:
        return -log_chances(self.counts, prediction.reshape(-1, self.counts.size)).sum()

    def __call__(self, prediction: Array) -> Array:
        return jax.grad(self.loss)(prediction)


class CountMisfit(NamedTuple):
    """The `Misfit` of counts. Its curvature is Fisher's information.

    That has no term between a mean and a dispersion. The residuals of the means are Pearson's.
    """

    data: Counts

    @property
    def slope(self) -> CountSlope:
        return CountSlope(np.ravel(self.data.counts))

    def compare(self, prediction: Points) -> Comparison:
        loss, gradient = (np.asarray(x, float) for x in _loss(self.slope, prediction))
        law = prediction.reshape(-1, self.slope.counts.size)
        information = [1 / np.where(law[0] > 0, variances(law), np.inf)]
        information += [_information_in_dispersion(*law)] if len(law) > 1 else []
        weights = np.ravel(np.sqrt(information) * ~np.isnan(self.slope.counts))
        weights = np.maximum(weights, np.abs(gradient) / _FARTHEST)
        with np.errstate(invalid="ignore"):  # where the loss is infinite
            return Comparison(float(loss), gradient / np.where(weights > 0, weights, 1), weights)

    def negligible(self, trial: Trial) -> float:
        return negligible_in_errors()

    def require_possible(self, prediction: Points) -> None:
        counts = self.data.counts
        require_possible(self.data, prediction[: counts.size].reshape(counts.shape))


def require_possible(data: Counts, means: np.ndarray) -> None:
    """Refuse a count of what the model never does."""
    for place in np.argwhere((means == 0) & (data.counts > 0)):
        what = "makes the move" if data._of_moves else "has a node in the state"
        raise ValueError(
            f"{data._place(*place)} counts {data.counts[*place]:,.0f}, but the model never {what} "
            f"{data.of!r} in that time. Look for a rate or an initial share that is 0."
        )


@compiled_quickly
def _loss(slope: CountSlope, prediction: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(slope.loss)(prediction)


def _information_in_dispersion(mean: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
    """E[ψ′(φ) − ψ′(φ + y)] − μ/(φ·(μ + φ)), for counts y of mean μ and dispersion φ.

    Both terms are integrals over t > 0 with the weight exp(−φ·t), and the mean over y is then the
    generating function at exp(−t). The trapezoid rule in log t is exact to many digits. Where the
    terms all but cancel, their leading order takes over.
    """
    step, mu, phi = 0.4, mean[:, None], dispersion[:, None]
    t = np.exp(np.arange(-20, 4, step)) / np.maximum(phi, 1e-12)
    lost = -np.expm1(-t)
    terms = np.expm1(-mu * t) - t / lost * np.expm1(-phi * np.log1p(mu * lost / phi))
    integral = step * np.sum(terms * t * np.exp(-phi * t), axis=1)
    leading = (mean / (mean + dispersion)) ** 2 / (2 * dispersion * (dispersion + 1))
    cancels = (dispersion > _LARGE_DISPERSION) | (mean < 1e-3 * dispersion)
    return np.where(cancels, leading, integral)
