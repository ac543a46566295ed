"""Sparsity patterns of matrices that act on arrays of shape (states, cells).

The cells form groups, and the matrices conserve each group's total. That makes them
singular, so a pattern inverts `shift + A + rate·Σ direction·(total of the group)` instead: the
same matrix on vectors with no totals, with the zero eigenvalues moved to `rate`.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int


class Anchor(NamedTuple):
    """How totals are restored: at `rate`, along `direction`, which sums to 1 in each group."""

    direction: Float[Array, "states cells"]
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
        self,
        states: int,
        group: Int[Array, " cells"],
        groups: int,
        real: Bool[Array, " cells"],
        width: int,
    ) -> None:
        self.group, self.groups, self.real, self.width = group, groups, real, width
        self.states, self.height = states, len(group) // width

    def totals(self, x: Float[Array, "states cells"]) -> Float[Array, " groups"]:
        """The sum over each group."""
        return jax.ops.segment_sum(
            sum(x[1:], x[0]), self.group, self.groups, mode="promise_in_bounds"
        )

    def spread(self, values: Float[Array, " groups"]) -> Float[Array, " cells"]:
        """Each group's value on each of its cells."""
        return jnp.asarray(values).at[self.group].get(mode="promise_in_bounds")

    @abc.abstractmethod
    def probes(self) -> Float[Array, "colours states cells"]:
        """Vectors whose products with the matrix hold each entry once."""

    def row_probes(self) -> Float[Array, "rows states cells"] | None:
        """Vectors whose products with the transpose hold the entries that `probes` miss, if any."""
        return None

    @abc.abstractmethod
    def factoriser(
        self, products: Array, rows: Any, anchor: Anchor, anchored: bool
    ) -> Callable[[Array], Solver]:
        """shift ↦ solver, for the matrix with these products with its two kinds of probe.

        If not `anchored`, the anchor is left out. That saves work where the shift is not tiny.
        """


class Blocks(Pattern):
    """Each column of the table couples only to itself."""

    @property
    def full(self) -> bool:  # type: ignore[override]
        return self.width == 1

    def probes(self) -> Array:
        unit = jnp.eye(self.states * self.height).reshape(-1, self.states, self.height)
        return jnp.repeat(unit, self.width, 2) * self.real

    def factoriser(
        self, products: Array, rows: Any, anchor: Anchor, anchored: bool
    ) -> Callable[[Array], Solver]:
        def by_block(x: Array) -> Array:
            return jnp.broadcast_to(x, (self.states, len(self.group))).reshape(-1, self.width).T

        group, real = by_block(self.group), by_block(self.real)
        matrix = jax.vmap(by_block, out_axes=2)(products)
        if anchored:
            together = (group[:, :, None] == group[:, None, :]) & real[:, None, :]
            matrix += anchor.rate * by_block(anchor.direction)[:, :, None] * together

        def factorise(shift: Array) -> Solver:
            shifted = matrix + (shift + ~real)[:, None] * jnp.eye(self.states * self.height)
            inverse = jnp.linalg.inv(shifted)
            return Solver(
                lambda r: (inverse * by_block(r)[:, None, :]).sum(2).T.reshape(r.shape),
                lambda r: (inverse * by_block(r)[:, :, None]).sum(1).T.reshape(r.shape),
                lambda: jnp.linalg.slogdet(shifted).sign.prod(),
            )

        return factorise
