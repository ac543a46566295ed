"""Whether an epidemic takes off, and where it ends. Each function returns numbers."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxbin.core import checks
from jaxbin.sir._epidemic import Epidemic, epidemic_from, require_valid_start
from jaxbin.sir._model import SIR, State, annealed_degrees, valid_sir
from jaxbin.sir._roots import Scalar, positive_root


def r0(model: SIR, network: Any) -> Scalar:
    """The basic reproduction number β⟨k²⟩/γ."""
    return _r0(checked_epidemic(model, network))


def final_size(model: SIR, network: Any, *, initial: ArrayLike | State = 0.0) -> Scalar:
    """The share ever infected in the deterministic epidemic, the first cases included.

    `initial` is as in `solve`. Its default, 0, is the limit of a vanishing seed: the size of a
    major outbreak, or 0 if R0 ≤ 1.
    """
    return _final_size(checked_epidemic(model, network, initial))


def final_theta(model: SIR, network: Any, *, initial: ArrayLike | State = 0.0) -> Scalar:
    """θ*: the chance that a person of degree 1 escapes. `initial` is as in `final_size`."""
    return _final_theta(checked_epidemic(model, network, initial))


def time_scale_ratio(model: SIR, network: Any, *, initial: ArrayLike | State = 0.0) -> Scalar:
    """ε = |βM₂(θ*) − γ|/γ: the slow rate at the end of the epidemic, over the fast one.

    The reduced model assumes that it is small. `initial` is as in `final_size`.
    """
    return _time_scale_ratio(checked_epidemic(model, network, initial))


def extinction_probability(
    model: SIR, network: Any, degree: ArrayLike | None = None
) -> Float[Array, "..."]:
    """The chance that one case in a large population causes only a minor outbreak.

    The case has this `degree`, or each of an array of them; without one it is chosen uniformly.
    For several cases, multiply.
    """
    epidemic = checked_epidemic(model, network)
    if degree is None:
        return 1 - epidemic.start.susceptible @ take_off(epidemic, epidemic.k)
    degree = checks.floats("degree", degree)
    valid = checks.in_range(degree, 0, math.inf)
    degree = checks.require(degree, valid, "degree must be finite and at least 0.")
    return 1 - take_off(epidemic, degree)


def beta_for(theta: ArrayLike, network: Any, recovery: ArrayLike = 1.0) -> Scalar:
    """The `beta` whose major outbreaks end at θ* = `theta`. At 1 it is the epidemic threshold."""
    theta = checks.number("theta", theta, 0, 1, strict=True)
    epidemic = checked_epidemic(SIR(0.0, recovery), network)  # type: ignore[arg-type]
    links = epidemic.moment(1, 0.0)
    theta = checks.require(theta, links > 0, "network has no links, so no beta gives an epidemic.")
    return _beta_for(epidemic, theta)


def checked_epidemic(model: SIR, network: Any, initial: ArrayLike | State = 0.0) -> Epidemic:
    """The epidemic for an analysis that has no status, so that bad traced values raise."""
    epidemic = epidemic_from(valid_sir(model), annealed_degrees(network), initial)
    if not checks.is_traced(initial):
        return epidemic
    return Epidemic(epidemic.model, epidemic.k, require_valid_start(epidemic.start))


@jax.jit
def take_off(epidemic: Epidemic, degree: Float[Array, "..."]) -> Float[Array, "..."]:
    """The chance kw/(1 + kw) that the branching process from one case of degree k survives."""
    model, k, weights = epidemic.model, epidemic.k, epidemic.start.susceptible

    def surplus(w: Scalar) -> Scalar:
        return w * (model.beta * weights @ (k**2 / (1 + k * w)) - model.recovery)

    w = positive_root(surplus, model.beta / model.recovery * weights @ k)
    return degree * w / (1 + degree * w)


@jax.jit
def _r0(epidemic: Epidemic) -> Scalar:
    return epidemic.model.beta * epidemic.moment(2, 0.0) / epidemic.model.recovery


@jax.jit
def _final_size(epidemic: Epidemic) -> Scalar:
    return epidemic.ever_infected(epidemic.end())


@jax.jit
def _final_theta(epidemic: Epidemic) -> Scalar:
    return jnp.exp(-epidemic.end()) * epidemic.start.theta


@jax.jit
def _time_scale_ratio(epidemic: Epidemic) -> Scalar:
    return jnp.abs(epidemic.growth(epidemic.end())) / epidemic.model.recovery


@jax.jit
def _beta_for(epidemic: Epidemic, theta: Scalar) -> Scalar:
    x = -jnp.log(jnp.where(theta < 1, theta, 0.5))
    ratio = jnp.where(theta < 1, x / epidemic.depletion(1, x), 1 / epidemic.moment(2, 0.0))
    return epidemic.model.recovery * ratio
