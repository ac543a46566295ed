"""The Lyapunov equation B C + C Bᵀ = G: a few of its quadratic forms in O(M), or all of C."""

from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbin.core.checks import by_precision
from jaxbin.core.status import Status, failure, first_failure
from jaxbin.core.watch import interrupted
from jaxbin.numerics.averages import ratio
from jaxbin.numerics.linearised import Linearised

_MAX_SHIFTS = 64
_USES_OF_A_SHIFT = 2
_MAX_SQUARINGS = 64
_DIVERGED = 1e3
_GOLDEN = (5**0.5 - 1) / 2


def _verdict(remainder: Array, tolerance: float) -> Array:
    """Each iteration here shrinks stable directions and stretches unstable ones."""
    return first_failure(
        failure(~(remainder < _DIVERGED), Status.UNSTABLE),
        failure(remainder > tolerance, Status.NOT_CONVERGED),
    )


def quadratic_forms(
    operator: Linearised,
    noise: Callable[[Array], Array],
    covectors: Float[Array, "count 2 cells"],
    slowest: Array,
) -> tuple[Array, Array]:
    """`noise(covectors)` with C in place of G, by ADI on the adjoint equation; and a status.

    `noise` gives any products u·G·v of the rows of its argument. Shifts fill the range from
    `slowest` to the largest eigenvalue ever more finely, until nothing is left of the covectors.
    """
    factorise, fastest = operator.factoriser()
    tolerance = by_precision(3e-6, 1e-3)  # the error is about its square
    # Sizes count each group and each state alike, but not the cells that hold nothing: what is left
    # in those decays slowly, and never meets the noise.
    weights = operator.anchor.direction
    weights = ratio(weights, weights.sum(1, keepdims=True)).ravel()

    def sizes(w: Array) -> Array:
        return jnp.sqrt(jax.lax.stop_gradient(w).reshape(len(w), -1) ** 2 @ weights)

    def remainder(w: Array) -> Array:
        return ratio(sizes(w), scales).max()

    scales = sizes(covectors)

    def use_shift(carry: Any) -> Any:
        count, _, *rest = carry
        shift = slowest * (fastest / slowest) ** (count * _GOLDEN % 1)
        solve = operator.differentiable(factorise(shift), shift).solve_transposed

        def reduce(pair: Any, _: None) -> Any:
            v = jax.vmap(solve)(pair[0])
            return (pair[0] - 2 * shift * v, pair[1] + 2 * shift * noise(v)), None

        w, total = jax.lax.scan(reduce, tuple(rest), length=_USES_OF_A_SHIFT)[0]
        return count + 1, jnp.where(interrupted(count), jnp.inf, remainder(w)), w, total

    nothing = jnp.zeros(jax.eval_shape(noise, covectors).shape)
    _, left, _, total = eqxi.while_loop(
        lambda carry: (tolerance < carry[1]) & (carry[1] < _DIVERGED),
        use_shift,
        (jnp.zeros(()), remainder(covectors), covectors, nothing),
        max_steps=_MAX_SHIFTS,
        kind="bounded",
        base=_MAX_SHIFTS,
    )
    return total, _verdict(left, tolerance)


def dense_lyapunov(
    b: Float[Array, "m m"], g: Float[Array, "m m"], slowest: Array
) -> tuple[Float[Array, "m m"], Array]:
    """C, by a Cayley transform and repeated squaring, which lower for any device; and a status."""
    frozen = jax.lax.stop_gradient(b)
    shift = jnp.sqrt(slowest * jnp.maximum(jnp.abs(frozen).sum(0).max(), slowest))
    inverse = jnp.linalg.inv(frozen + shift * jnp.eye(len(b)))
    tolerance = by_precision(1e-9, 1e-4)

    def size(cayley: Array) -> Array:
        return jnp.abs(cayley).sum(0).max()

    def solve(inverse: Array, g: Array) -> tuple[Array, Array]:
        def unfinished(carry: Any) -> Array:
            return (carry[0] < _MAX_SQUARINGS) & (size(carry[1]) > tolerance)

        def square(carry: Any) -> Any:
            count, cayley, c = carry
            return count + 1, cayley @ cayley, c + cayley @ c @ cayley.T

        cayley = jnp.eye(len(b)) - 2 * shift * inverse
        start = (0, cayley, 2 * shift * inverse @ g @ inverse.T)
        _, cayley, c = jax.lax.while_loop(unfinished, square, start)
        return c, size(cayley)

    c, remainder = jax.lax.custom_linear_solve(
        lambda c: b @ c + c @ b.T,
        g,
        lambda _, g: solve(inverse, g),
        lambda _, g: solve(inverse.T, g),
        has_aux=True,
    )
    return (c + c.T) / 2, _verdict(remainder, tolerance)
