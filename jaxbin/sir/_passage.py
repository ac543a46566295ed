"""The final size of the semi-deterministic model, as a first-passage problem.

With the pressure x as the clock, λ = L(x) + B(V(x)) for a Brownian motion B, and the epidemic ends
where that first reaches 0. The density of that x solves a Volterra equation of the second kind.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbin.sir._epidemic import Epidemic
from jaxbin.sir._reduction import late_degree
from jaxbin.sir._roots import Scalar

_EARLY, _MIDDLE, _PEAK = 400, 200, 600
_REACH = 9  # standard deviations on each side of the peak


class Passage(NamedTuple):
    """Final `sizes` in increasing order, their `density`, and the `mass` that each stands for."""

    sizes: Float[Array, " nodes"]
    density: Float[Array, " nodes"]
    mass: Float[Array, " nodes"]


class _Path(NamedTuple):
    mean: Array
    mean_slope: Array
    variance: Array
    variance_slope: Array


def first_passage(epidemic: Epidemic, size: Scalar) -> Passage:
    """The whole law, early extinctions included. The epidemic must have cases with links."""
    late, beta = late_degree(epidemic), epidemic.model.beta

    def path_at(x: Scalar) -> _Path:
        mean, slope = epidemic.hazard(x) / beta, epidemic.growth(x) / beta
        gain = epidemic.depletion(1, x) - epidemic.model.recovery / beta * x
        variance = 2 * epidemic.depletion(2, x) - late * gain
        return _Path(
            mean, slope, variance / size, (2 * epidemic.moment(3, x) - late * slope) / size
        )

    end = epidemic.end()
    first, last = path_at(jnp.zeros_like(end)), path_at(end)
    earliest = first.mean**2 / first.variance_slope / 100
    xs, weights = _grid(earliest, end, jnp.sqrt(last.variance) / jnp.abs(last.mean_slope))
    path, sizes, stretch = jax.lax.map(
        lambda x: (path_at(x), epidemic.ever_infected(x), epidemic.moment(1, x)), xs
    )
    density = _solve_volterra(path, weights)
    return Passage(sizes, density / stretch, density * weights)


def _grid(earliest: Scalar, end: Scalar, spread: Scalar) -> tuple[Array, Array]:
    """Nodes and weights of the midpoint rule: in ln x for early extinctions, then in x.

    On a heavy tail nearly all the mass is early, and a rule that is only of second order there
    would leave an error as large as the rest.
    """
    knee = end / 20
    foot = jnp.maximum(end - _REACH * spread, 2 * knee)
    logs, step = _midpoints(jnp.log(jnp.minimum(earliest, knee / 2)), jnp.log(knee), _EARLY)
    pieces = [
        (jnp.exp(logs), step * jnp.exp(logs)),
        _midpoints(knee, foot, _MIDDLE),
        _midpoints(foot, end + _REACH * spread, _PEAK),
    ]
    nodes, weights = zip(*pieces, strict=True)
    return jnp.concatenate(nodes), jnp.concatenate(weights)


def _midpoints(low: Scalar, high: Scalar, count: int) -> tuple[Array, Array]:
    step = (high - low) / count
    return low + step * (jnp.arange(count) + 0.5), jnp.full(count, step)


def _solve_volterra(path: _Path, weights: Array) -> Array:
    def flux(gap: Array, variance: Array) -> Array:
        """The flux through 0 at each node (a row), of paths that were `gap` short of the mean."""
        known = variance > 0
        variance = jnp.where(known, variance, 1.0)
        speed = gap * path.variance_slope[:, None] / variance - path.mean_slope[:, None]
        gaussian = jnp.exp(-(gap**2) / (2 * variance)) / jnp.sqrt(2 * jnp.pi * variance)
        return jnp.where(known, speed * gaussian, 0.0)

    mean, variance = path.mean[:, None], path.variance[:, None]
    returns = flux(mean - mean.T, variance - variance.T) * weights
    density = jax.scipy.linalg.solve_triangular(
        returns, flux(mean, variance)[:, 0], lower=True, unit_diagonal=True
    )
    return jnp.maximum(density, 0.0)
