"""GMRES, for matrices that are the identity but for a part of modest size.

Unlike lineax's and JAX's, it tells the sign of the determinant, and an iteration costs in
proportion to the vectors found so far, not to the room for them.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxbin.core.checks import by_precision
from jaxbin.numerics.averages import ratio
from jaxbin.numerics.vectors import put

_BASIS = 200
_BASIS_ENTRIES = 2**25
_CYCLES = 12

Vector = Float[Array, " size"]


def gmres(
    apply: Callable[[Vector], Vector], b: Vector, accuracy: Any = 0.0
) -> tuple[Vector, Array]:
    """The solution, to a relative residual of `accuracy` or of rounding, or else NaN; and the sign
    of the determinant.

    That sign is the one on the Krylov space of b. It is the matrix's own if b is generic and no
    negative eigenvalue is repeated, since convergence needs every such eigenvalue to be resolved.
    """
    scale = jnp.abs(b).max()
    scale = jnp.where(scale > 0, scale, 1.0)
    goal = (accuracy + by_precision(1e-13, 1e-6)) * jnp.linalg.norm(b / scale)

    def restart(carry: Any) -> Any:
        cycles, x, residual, sign, _ = carry
        change, residual, found = _cycle(apply, residual, goal)
        # Near a singular matrix x is large, and rounding limits the residual in proportion.
        allowed = goal + 8 * jnp.finfo(b.dtype).eps * jnp.linalg.norm(x + change)
        size = jnp.linalg.norm(residual) - allowed
        return cycles + 1, x + change, residual, jnp.where(cycles == 0, found, sign), size

    start = (0, jnp.zeros_like(b), b / scale, jnp.ones((), b.dtype), goal)
    _, x, _, sign, excess = jax.lax.while_loop(
        lambda carry: (carry[0] < _CYCLES) & (carry[-1] > 0), restart, start
    )
    return jnp.where(excess <= 0, scale * x, jnp.nan), sign


def _cycle(apply: Callable[[Vector], Vector], b: Vector, goal: Array) -> tuple[Array, Array, Array]:
    """The best solution in one Krylov space, its residual, and the sign."""
    room = min(b.size, max(min(_BASIS, _BASIS_ENTRIES // b.size), 30))
    size = jnp.linalg.norm(b)

    def extend(carry: Any) -> Any:
        j, basis, triangle, turns, rhs, residual, _ = carry

        def reduce(i: Any, state: Any) -> Any:
            """Take out one more basis vector, and apply the rotation that was waiting for it."""
            w, column, above = state
            overlap, (cosine, sine) = jnp.vdot(basis[i], w), turns[i]
            column = put(column, i, cosine * above + sine * overlap)
            return w - overlap * basis[i], column, cosine * overlap - sine * above

        start = (apply(basis[j]), jnp.zeros(room + 1, b.dtype), jnp.zeros((), b.dtype))
        w, column, pivot = jax.lax.fori_loop(0, j + 1, reduce, start)
        rest = jnp.linalg.norm(w)
        length, w = jnp.hypot(pivot, rest), ratio(w, rest)
        cosine, sine = pivot / length, rest / length
        rhs, left = put(rhs, j, cosine * rhs[j]), -sine * rhs[j]
        return (
            j + 1,
            put(basis, j + 1, w),
            put(triangle, j, put(column[1:], j, length)),
            put(turns, j + 1, jnp.stack([cosine, sine])),
            put(rhs, j + 1, left),
            sine**2 * residual + cosine * left * w,
            jnp.sign(pivot),
        )

    start = (
        0,
        jnp.zeros((room + 1, b.size), b.dtype).at[0].set(ratio(b, size)),
        jnp.eye(room, dtype=b.dtype),
        jnp.zeros((room + 1, 2), b.dtype).at[0, 0].set(1),
        jnp.zeros(room + 1, b.dtype).at[0].set(size),
        b,
        jnp.ones((), b.dtype),
    )
    used, basis, triangle, _, rhs, residual, sign = jax.lax.while_loop(
        lambda carry: (carry[0] < room) & (jnp.abs(carry[4][carry[0]]) > goal), extend, start
    )
    weights = solve_triangular(triangle, rhs[:room], trans=1, lower=True)
    x = jax.lax.fori_loop(0, used, lambda i, x: x + weights[i] * basis[i], jnp.zeros_like(b))
    return x, residual, sign
