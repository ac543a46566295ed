"""Sparsity patterns of matrices that act on arrays of shape (2, cells).

The cells form consecutive groups, and the matrices conserve each group's total. That makes them
singular, so a pattern inverts `shift + A + rate·Σ direction·(total of the group)` instead: the
same matrix on vectors with no totals, with the zero eigenvalues moved to `rate`.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbin.numerics.lanes import group_of_cells


class Anchor(NamedTuple):
    """How totals are restored: at `rate`, along `direction`, which sums to 1 in each group."""

    direction: Float[Array, "2 cells"]
    rate: Float[Array, ""]


class Solver(NamedTuple):
    """A factorised matrix: its two solves, and the sign of its determinant."""

    solve: Callable[[Array], Array]
    solve_transposed: Callable[[Array], Array]
    sign: Callable[[], Array]


class Pattern(abc.ABC):
    """Which entries can be nonzero, how to read them from products, and how to solve with them."""

    colours: int
    colour: np.ndarray
    full: bool  # whether every entry can be nonzero
    groups: int
    group: np.ndarray  # of each cell

    def totals(self, x: Float[Array, "2 cells"]) -> Float[Array, " groups"]:
        """The sum over each group."""
        return jax.ops.segment_sum(x[0] + x[1], self.group, self.groups, mode="promise_in_bounds")

    def spread(self, values: Float[Array, " groups"]) -> Float[Array, " cells"]:
        """Each group's value on each of its cells."""
        return jnp.asarray(values).at[self.group].get(mode="promise_in_bounds")

    def probes(self) -> Float[Array, "colours 2 cells"]:
        """Vectors whose products with the matrix hold each entry once."""
        return (jnp.arange(self.colours)[:, None, None] == self.colour).astype(float)

    @abc.abstractmethod
    def factoriser(
        self, products: Array, anchor: Anchor, anchored: bool
    ) -> Callable[[Array], Solver]:
        """shift ↦ solver, for the matrix with these products with `probes()`.

        If not `anchored`, the anchor is left out. That saves work where the shift is not tiny.
        """


class Blocks(Pattern):
    """Each group couples only to itself; or, if `dense`, everything to everything."""

    def __init__(self, sizes: np.ndarray, dense: bool = False) -> None:
        self.groups, self.group = len(sizes), group_of_cells(sizes)
        lengths = np.array([sizes.sum()]) if dense else sizes
        self._block = np.repeat(np.arange(len(lengths)), lengths)
        place = np.arange(sizes.sum()) - (np.cumsum(lengths) - lengths)[self._block]
        self.colours = 2 * int(lengths.max())
        self.colour = 2 * place + np.arange(2)[:, None]
        self._shape, self.full = (len(lengths), self.colours), len(lengths) == 1

    def _pack(self, x: Array, fill: float = 0) -> Array:
        return jnp.full(self._shape, fill, x.dtype).at[self._block, self.colour].set(x)

    def factoriser(
        self, products: Array, anchor: Anchor, anchored: bool
    ) -> Callable[[Array], Solver]:
        group = self._pack(np.stack([self.group] * 2), -1)  # type: ignore[arg-type]
        together = group[:, :, None] == group[:, None, :]
        matrix = jax.vmap(self._pack, out_axes=2)(products)
        if anchored:
            matrix += anchor.rate * self._pack(anchor.direction)[:, :, None] * together

        def factorise(shift: Array) -> Solver:
            shifted = matrix + jnp.where(group < 0, 1.0, shift)[:, None] * jnp.eye(self.colours)
            inverse = jnp.linalg.inv(shifted)

            def apply(rule: str) -> Callable[[Array], Array]:
                return lambda r: jnp.einsum(rule, inverse, self._pack(r))[self._block, self.colour]

            return Solver(
                apply("bij,bj->bi"),
                apply("bji,bj->bi"),
                lambda: jnp.linalg.slogdet(shifted).sign.prod(),
            )

        return factorise
