"""Stochastic equations in fixed steps, on a clock that counts them."""

from typing import ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxbin.core.checks import numpy_for
from jaxbin.core.compilation import without_derivatives
from jaxbin.numerics.control import Scalar, Step
from jaxbin.numerics.integration import Equations, Run, Span, Times, start_run, with_samples


class FixedSteps(Equations):
    """Equations whose every step is kept. Between two steps the state is interpolated linearly."""

    def error(self, step: Step) -> Scalar:
        return jnp.zeros(())

    def first_run(self, y: PyTree, clock: Times, skip: ArrayLike = False) -> Run:
        """A run from y, to be sampled at the times on the `clock`."""
        return with_samples(start_run(self, y, 1, longest=1, skip=skip), self, clock)


def whole_steps(clock: Times) -> Span:
    """The span of the steps that it takes to pass the last time."""
    last = without_derivatives(clock.ts)[-1]
    return 0 * last, numpy_for(last).floor(last) + 1


def key_of_step(key: PRNGKeyArray, t: Scalar) -> PRNGKeyArray:
    """The key of the step that begins at the time t."""
    return jax.random.fold_in(key, jax.lax.stop_gradient(t).astype(jnp.uint32))


class BrownianSteps(diffrax.AbstractBrownianPath):
    """`size` Brownian motions for each key, known only by their increments over whole steps.

    Those depend on the key and the number of the step alone. That makes a path independent of the
    output times, and lets reverse mode replay it, without the logarithmic cost of a Brownian tree.
    """

    keys: PRNGKeyArray
    size: int = eqx.field(static=True)
    levy_area: type = eqx.field(static=True, default=diffrax.BrownianIncrement, kw_only=True)
    t0: ClassVar[float] = 0.0
    t1: ClassVar[float] = float("inf")

    def evaluate(  # type: ignore[override]
        self, t0: Scalar, t1: Scalar | None = None, left: bool = True, use_levy: bool = False
    ) -> Float[Array, "keys size"]:
        def normals(key: PRNGKeyArray) -> Array:
            return jax.random.normal(key_of_step(key, t0), (self.size,), jnp.float32)

        return jax.vmap(normals)(self.keys)
