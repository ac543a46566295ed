"""The dense covariance in time, and the 1/N shift of the mean, beside the mean itself."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbin.analysis.equations import matrix_of
from jaxbin.analysis.mean import WithMean
from jaxbin.analysis.start import RandomStart
from jaxbin.closures.space import Variables
from jaxbin.core.compilation import compiled_quickly
from jaxbin.numerics.control import Scalar, Step
from jaxbin.numerics.integration import Run, Times, with_samples

# The mean x, the covariance C, and the shift b.
Moments = tuple[Variables, Array, Variables]


class Expansion(NamedTuple):
    """At each time, for the density and the active links: the two orders after the mean."""

    variances: Float[Array, "times 2"]
    shifts: Float[Array, "times 2"] | None = None
    covariance: Array | None = None
    autocovariance: Array | None = None


class Covariance(WithMean):
    """dC/dt = J C + C Jᵀ + G, and db/dt = J b + ½ tr(C·Hessian Φ)."""

    keeps_matrix: bool = eqx.field(static=True)

    def first_run(self, y: Moments) -> Run:
        return self._run_from(y, 2)

    def drift(self, t: Scalar, y: Moments) -> Moments:
        x, system = y[0], self.system
        slopes, shift = _expand(system.drift, *y)
        unit = jnp.eye(x.size).reshape(-1, *x.shape)
        noise = jax.vmap(system.noise(x).apply)(unit).reshape(slopes.shape)
        return system.drift(x), slopes + slopes.T + (noise + noise.T) / 2, shift

    def error(self, step: Step) -> Scalar:
        of_mean = self._mean_error(
            step._replace(y0=step.y0[0], y1=step.y1[0], estimate=step.estimate[0])
        )
        size = jnp.maximum(jnp.abs(step.y1[1]).sum(), self.system.minority(self.start.x))
        return jnp.maximum(of_mean, jnp.abs(step.estimate[1]).sum() / (self.tolerance * size))

    def tidy(self, y: Moments) -> Moments:
        return self._tidy_mean(y[0]), y[1], y[2]

    def observe(self, t: Scalar, y: Moments) -> tuple[Variables, Expansion]:
        slopes, shifts = _expand(self.system.observe, *y)
        gradients = jax.jacrev(self.system.observe)(y[0]).reshape(2, -1)
        kept = y[1] if self.keeps_matrix else None
        return y[0], Expansion((gradients * slopes.T).sum(1), shifts, kept)


@compiled_quickly
def seeded_run(equations: Covariance, seeding: RandomStart | None, times: Times) -> Run:
    """The run at time 0. A start from a state is taken as exact: C(0) = 0."""
    system, x = equations.system, equations.start.x
    c = jnp.zeros((x.size,) * 2)
    if seeding is not None:
        c = matrix_of(system.seeding_noise(*seeding).apply, system)
    return with_samples(
        equations.first_run((x, (c + c.T) / 2, jnp.zeros_like(x))), equations, times
    )


def _expand(
    function: Callable[[Array], Array], x: Array, c: Array, b: Array
) -> tuple[Array, Array]:
    """The function's slopes along the columns of C, and the shift of its mean."""

    def along(v: Array, y: Array = x) -> Array:
        return jax.jvp(function, (y,), (v,))[1]

    def column(v: Array, e: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda y: along(v, y), (x,), (e,))

    slopes, curvatures = jax.vmap(column)(*(m.reshape(-1, *x.shape) for m in (c, jnp.eye(x.size))))
    return slopes.reshape(x.size, -1), along(b) + curvatures.sum(0) / 2
