"""A few eigenvalues of a linear map, from its products alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbin.numerics.averages import ratio


def power_iteration(
    apply: Callable[[Array], Array], v: Array, rounds: Any
) -> tuple[Float[Array, ""], Array]:
    """The largest modulus of an eigenvalue, and its unit vector. It carries no derivatives."""

    def improve(_: Any, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        image = jax.lax.stop_gradient(apply(pair[1]))
        size = jnp.linalg.norm(image)
        return size, ratio(image, size)

    start = (jnp.zeros((), float), jax.lax.stop_gradient(ratio(v, jnp.linalg.norm(v))))
    return jax.lax.fori_loop(0, rounds, improve, start)


def arnoldi(apply: Callable[[Array], Array], v: Array, size: int) -> Float[Array, "size+1 size"]:
    """The map's Hessenberg matrix on the Krylov space of v. It ends in zeros if that is small."""

    def extend(basis: Array, j: Array) -> tuple[Array, Array]:
        image = apply(basis[j].reshape(v.shape)).ravel()
        scale, column = jnp.linalg.norm(image), jnp.zeros(size + 1)
        for _ in range(2):  # once is not enough to keep the basis orthogonal
            overlap = basis @ image
            image, column = image - overlap @ basis, column + overlap
        rest = jnp.linalg.norm(image)
        rest = jnp.where(rest > 1e3 * jnp.finfo(v.dtype).eps * scale, rest, 0.0)
        return basis.at[j + 1].set(ratio(image, rest)), column.at[j + 1].set(rest)

    basis = jnp.zeros((size + 1, v.size)).at[0].set(v.ravel() / jnp.linalg.norm(v))
    return jax.lax.scan(extend, basis, jnp.arange(size))[1].T
