"""The stationary law of the universal equation, on a grid that follows its peak."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbin.analysis.scaling.normal_form import Scalar, Universal

_NODES = 513
# The second mode decays at least twice as fast as the first, so each round halves the error.
_ROUNDS = 24

Nodes = Float[Array, " nodes"]


class Law(NamedTuple):
    """A probability density of y at increasing nodes, and each node's share of an average."""

    y: Nodes
    probability: Nodes
    mass: Nodes


def stationary_law(form: Universal, x: Scalar) -> Law:
    """The stationary law of y; at an absorbing point, the law of the survivors."""
    peak = jax.lax.stop_gradient(form.peak(x))
    below, above = form.reach(x, peak, form.floor(x)), form.reach(x, peak, jnp.inf)
    offset = below + (above - below) * np.linspace(0, 1, _NODES)
    y, step = peak + offset, (above - below) / (_NODES - 1)
    weight = jnp.exp(form.potential(x, peak, offset))
    if form.kind == "absorbing":
        weight = _slowest_mode(y, step, weight)
    mass = weight * _simpson()
    law = Law(y, weight / (step * mass.sum()), mass / mass.sum())
    return _mirrored(law) if form.kind == "pitchfork" else law


def _simpson() -> np.ndarray:
    weights = np.where(np.arange(_NODES) % 2, 4 / 3, 2 / 3)
    weights[[0, -1]] = 1 / 3
    return weights


def _mirrored(half: Law) -> Law:
    """Both wells from the upper one. Its first node is y = 0, or else holds no probability."""

    def reflect(values: Nodes, sign: int = 1) -> Nodes:
        return jnp.concatenate([sign * values[:0:-1], values])

    mass = reflect(half.mass.at[0].multiply(2))
    return Law(reflect(half.y, -1), reflect(half.probability) / 2, mass / 2)


def _slowest_mode(y: Nodes, step: Scalar, weight: Nodes) -> Nodes:
    """The quasi-stationary density, up to a factor, by inverse iteration.

    With w = exp(potential), the inverse of the Fokker–Planck operator is two integrals:
    p(y) ← w(y)/y · ∫₀^y dz/w(z) ∫_z^∞ p. All terms are positive, so small tails keep their digits.
    """

    def invert(density: Nodes, _: None) -> tuple[Nodes, None]:
        tail = _running_integral(density[::-1])[::-1]
        slope = tail / (tail[0] * weight)
        mean_slope = step * _running_integral(slope) / jnp.where(y > 0, y, 1.0)
        density = weight * jnp.where(y > 0, mean_slope, slope)
        return density / jax.lax.stop_gradient(density.max()), None

    return jax.lax.scan(invert, weight, length=_ROUNDS)[0]


def _running_integral(f: Nodes) -> Nodes:
    """The integral from the first node to each, for unit spacing, by local cubics."""
    end = np.array([9.0, 19.0, -5.0, 1.0])
    inner = 13 * (f[1:-2] + f[2:-1]) - f[:-3] - f[3:]
    return jnp.cumsum(jnp.hstack([0.0, (end * f[:4]).sum(), inner, (end * f[:-5:-1]).sum()])) / 24
