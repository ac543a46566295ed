"""The law of a `Duration` in its textbook form, with its density and its survival."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, ArrayLike, Float

from jaxbin.core import checks
from jaxbin.models._duration import Duration, EmpiricalDuration

Lengths = Float[np.ndarray, " stays"]
Logs = Float[Array, " stays"]

_WIDEST = 1e100  # of sd/mean and its inverse, so that their squares are floats
_NEWTON_STEPS = 7


def has_density(duration: Duration) -> bool:
    """Whether its times are spread continuously. A fixed or an empirical one has only a few."""
    return duration.law not in ("fixed", "empirical")


def scale_and_shape(duration: Duration) -> tuple[Array, Array]:
    """The two numbers of the law with this mean and sd. They may be traced.

    A time is the scale times: a gamma variable of this shape; the exponential of a normal one of
    this sd; an exponential one to this power; or 1.
    """
    mean, sd = (checks.floats("A Duration", each) for each in (duration.mean, duration.sd))
    xp, widest = checks.numpy_for(mean, sd), checks.by_precision(_WIDEST, 1e15)
    spread = xp.clip(sd / mean, 1 / widest, widest) ** 2
    if duration.law == "gamma":
        return mean * spread, 1 / spread
    if duration.law == "lognormal":
        return mean / xp.sqrt(1 + spread), xp.sqrt(xp.log1p(spread))
    if duration.law == "weibull":
        power = _weibull_power(spread) if xp is np else _traced_power(spread)
        return mean * xp.exp(-_special(power).gammaln(1 + power)), power
    return mean, sd


def _special(*values: ArrayLike) -> ModuleType:
    return jax.scipy.special if checks.is_traced(values) else scipy.special


def _weibull_power(spread: Array) -> Array:
    """The power of an exponential variable that has this (sd/mean)².

    In logarithms the equation is nearly straight, so Newton's method needs few steps.
    """
    xp, special = checks.numpy_for(spread), _special(spread)
    # For a tiny spread the equation has no digits left, and its first order has enough.
    is_tiny = spread < (1e-10 if spread.dtype == np.float64 else 1e-4)
    wanted = xp.log1p(xp.where(is_tiny, 1.0, spread))
    power = xp.sqrt(6 * wanted) / np.pi
    for _ in range(_NEWTON_STEPS):
        value = special.gammaln(1 + 2 * power) - 2 * special.gammaln(1 + power)
        slope = 2 * power * (special.digamma(1 + 2 * power) - special.digamma(1 + power)) / value
        power = power * (wanted / value) ** (1 / slope)
    return xp.where(is_tiny, xp.sqrt(6 * spread) / np.pi, power)


_traced_power = jax.custom_jvp(_weibull_power)


@_traced_power.defjvp
def _differentiate_power(spread: tuple[Array], change: tuple[Array]) -> tuple[Array, Array]:
    """From the equation, since a derivative of Newton's steps would take minutes to compile."""
    power, digamma = _traced_power(*spread), jax.scipy.special.digamma
    slope = 2 * (1 + spread[0]) * (digamma(1 + 2 * power) - digamma(1 + power))
    return power, change[0] / slope


def log_density(duration: Duration, lengths: Lengths) -> Logs:
    """At each length. Where the law has only a few times, it is the chance of that time."""
    if not has_density(duration):
        return _log_chance(duration, lengths, later=False, equal=True)
    scale, shape = scale_and_shape(duration)
    xp, special = checks.numpy_for(scale, shape), _special(scale, shape)
    x = lengths / scale
    if duration.law == "gamma":
        return special.xlogy(shape - 1, x) - x - special.gammaln(shape) - xp.log(scale)
    if duration.law == "lognormal":
        return -0.5 * (xp.log(x) / shape) ** 2 - xp.log(lengths * shape * np.sqrt(2 * np.pi))
    return special.xlogy(1 / shape - 1, x) - x ** (1 / shape) - xp.log(scale * shape)


def log_survival(duration: Duration, lengths: Lengths, or_equal: bool) -> Logs:
    """The chance of a time longer than each length, `or_equal` to it."""
    if not has_density(duration):
        return _log_chance(duration, lengths, later=True, equal=or_equal)
    scale, shape = scale_and_shape(duration)
    xp, x = checks.numpy_for(scale, shape), lengths / scale
    if duration.law == "gamma":
        if xp is np:
            return xp.log(scipy.special.gammaincc(shape, x))
        return xp.log(_upper_gamma(*xp.broadcast_arrays(shape, x)))
    if duration.law == "lognormal":
        return _special(scale, shape).log_ndtr(-xp.log(x) / shape)
    return -(x ** (1 / shape))


def _log_chance(duration: Duration, lengths: Lengths, *, later: bool, equal: bool) -> Logs:
    """A length is a difference of two times, so it equals one of the law's but for rounding."""
    xp = checks.numpy_for(duration)
    if isinstance(duration, EmpiricalDuration):
        times, chances = duration.times, duration.probabilities / duration.probabilities.sum()
    else:
        times, chances = xp.asarray(duration.mean)[..., None], xp.ones(1)
    slack = checks.by_precision(1e-9, 1e-5) * xp.asarray(duration.mean)[..., None]
    excess = times - lengths[:, None]
    counts = (excess > slack) & later | (abs(excess) <= slack) & equal
    return xp.log((chances * counts).sum(-1))


def _gamma_density(shape: Array, x: Array) -> Array:
    return jnp.exp((shape - 1) * jnp.log(x) - x - jax.scipy.special.gammaln(shape))


@jax.custom_jvp
def _upper_gamma(shape: Array, x: Array) -> Array:
    """JAX's own has no second derivative in the shape, which the errors of a fit need."""
    return jax.scipy.special.gammaincc(shape, x)


@_upper_gamma.defjvp
def _differentiate(point: tuple[Array, Array], change: tuple[Array, Array]) -> tuple[Array, Array]:
    slope = _slope_in_shape(*point) * change[0] - _gamma_density(*point) * change[1]
    return _upper_gamma(*point), slope


@jax.custom_jvp
def _slope_in_shape(shape: Array, x: Array) -> Array:
    return -jax.lax.igamma_grad_a(shape, x)


@_slope_in_shape.defjvp
def _differentiate_again(
    point: tuple[Array, Array], change: tuple[Array, Array]
) -> tuple[Array, Array]:
    shape, x = point
    step = checks.by_precision(1e-5, 1e-2) * jnp.minimum(shape, jnp.sqrt(shape))
    in_shape = (_slope_in_shape(shape + step, x) - _slope_in_shape(shape - step, x)) / (2 * step)
    in_x = _gamma_density(shape, x) * (jax.scipy.special.digamma(shape) - jnp.log(x))
    return _slope_in_shape(shape, x), in_shape * change[0] + in_x * change[1]
