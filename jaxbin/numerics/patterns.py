"""Sparsity patterns of matrices that act on arrays of shape (2, cells).

The cells form groups, and the matrices conserve each group's total. That makes them
singular, so a pattern inverts `shift + A + rate·Σ direction·(total of the group)` instead: the
same matrix on vectors with no totals, with the zero eigenvalues moved to `rate`.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int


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
    """Which entries can be nonzero, how to read them from products, and how to solve with them.

    The cells fill a table of some `width` row by row. Those that are not `real` are padding.
    """

    full = False  # whether every entry can be nonzero

    def __init__(
        self, group: Int[Array, " cells"], groups: int, real: Bool[Array, " cells"], width: int
    ) -> None:
        self.group, self.groups, self.real, self.width = group, groups, real, width
        self.height = len(group) // width

    def totals(self, x: Float[Array, "2 cells"]) -> Float[Array, " groups"]:
        """The sum over each group."""
        return jax.ops.segment_sum(x[0] + x[1], self.group, self.groups, mode="promise_in_bounds")

    def spread(self, values: Float[Array, " groups"]) -> Float[Array, " cells"]:
        """Each group's value on each of its cells."""
        return jnp.asarray(values).at[self.group].get(mode="promise_in_bounds")

    @abc.abstractmethod
    def probes(self) -> Float[Array, "colours 2 cells"]:
        """Vectors whose products with the matrix hold each entry once."""

    @abc.abstractmethod
    def factoriser(
        self, products: Array, anchor: Anchor, anchored: bool
    ) -> Callable[[Array], Solver]:
        """shift ↦ solver, for the matrix with these products with `probes()`.

        If not `anchored`, the anchor is left out. That saves work where the shift is not tiny.
        """


class Blocks(Pattern):
    """Each column of the table couples only to itself."""

    @property
    def full(self) -> bool:  # type: ignore[override]
        return self.width == 1

    def probes(self) -> Array:
        unit = jnp.eye(2 * self.height).reshape(-1, 2, self.height)
        return jnp.repeat(unit, self.width, 2) * self.real

    def factoriser(
        self, products: Array, anchor: Anchor, anchored: bool
    ) -> Callable[[Array], Solver]:
        def by_block(x: Array) -> Array:
            return jnp.broadcast_to(x, (2, len(self.group))).reshape(-1, self.width).T

        group, real = by_block(self.group), by_block(self.real)
        matrix = jax.vmap(by_block, out_axes=2)(products)
        if anchored:
            together = (group[:, :, None] == group[:, None, :]) & real[:, None, :]
            matrix += anchor.rate * by_block(anchor.direction)[:, :, None] * together

        def factorise(shift: Array) -> Solver:
            shifted = matrix + (shift + ~real)[:, None] * jnp.eye(2 * self.height)
            inverse = jnp.linalg.inv(shifted)
            return Solver(
                lambda r: (inverse * by_block(r)[:, None, :]).sum(2).T.reshape(2, -1),
                lambda r: (inverse * by_block(r)[:, :, None]).sum(1).T.reshape(2, -1),
                lambda: jnp.linalg.slogdet(shifted).sign.prod(),
            )

        return factorise
