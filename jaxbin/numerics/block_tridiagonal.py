"""The O(M) solve for two coupled birth–death chains in each group."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxbin.numerics.patterns import Anchor, Pattern, Solver


class BlockTridiagonal(Pattern):
    """Entry (s, i) couples to (1 − s, i) and to the rows beside it; −A generates a Markov chain.

    So elimination needs no pivoting. It runs down all the columns of the table at once.
    """

    def _colours(self) -> Array:
        rows = jnp.arange(len(self.group)) // self.width
        return jnp.where(self.real, (rows + 2 * jnp.arange(2)[:, None]) % 4, -1).astype(jnp.int8)

    def probes(self) -> Array:
        return (jnp.arange(4)[:, None, None] == self._colours()).astype(float)

    def _rows(self, x: Array) -> Array:
        return x.reshape(2, self.height, self.width).swapaxes(0, 1)

    def _cells(self, rows: Array) -> Array:
        return rows.swapaxes(0, 1).reshape(2, -1)

    def factoriser(
        self, products: Array, anchor: Anchor, anchored: bool
    ) -> Callable[[Array], Solver]:
        packed, colour = jax.vmap(self._rows)(products), self._rows(self._colours())
        diagonal, below, above, across = (
            jax.lax.select_n((colour + step) % 4, *packed) for step in (0, -1, 1, 2)
        )
        # A rounding error's worth of decay keeps the last pivot of each chain off zero. What it
        # amplifies lies along the chain's stationary state, which the anchor then replaces.
        decay = 64 * jnp.finfo(products.dtype).eps * (jnp.abs(diagonal) + anchor.rate / 64)
        diagonal += jnp.where(colour < 0, 1.0, decay)
        previous_above, next_below = jnp.roll(above, 1, 0), jnp.roll(below, -1, 0)

        def factorise(shift: Array) -> Solver:
            def eliminate(previous: Any, *row: Array) -> tuple[Array, Array]:
                (own, both), (diagonal, across, below, above) = _invert(*previous), row
                return (
                    diagonal + shift - below * (own + both) * above,
                    across - below * both * above[::-1],
                )

            # The blocks are stored before they are inverted. A last pivot is all rounding, and XLA
            # might otherwise compute it twice, with two different roundings.
            edge = jnp.zeros_like(diagonal[0])
            blocks = _sweep(eliminate, (edge + 1, edge), (diagonal, across, below, previous_above))
            pivots = jax.vmap(_invert)(*blocks)

            def substitute(inverse: Callable, below: Array, above: Array, r: Array) -> Array:
                def down(z: Array, r: Array, below: Array, *pivot: Array) -> Array:
                    return inverse(r - below * z, *pivot)

                def up(y: Array, z: Array, above: Array, *pivot: Array) -> Array:
                    return z - inverse(above * y, *pivot)

                z = _sweep(down, edge, (self._rows(r), below, *pivots))
                return self._cells(_sweep(up, edge, (z, above, *pivots), reverse=True))

            solver = Solver(
                functools.partial(substitute, _inverse, below, above),
                functools.partial(substitute, _inverse_transposed, previous_above, next_below),
                lambda: jnp.ones(()),
            )
            return self._anchored(solver, anchor, shift) if anchored else solver

        return factorise

    def _anchored(self, plain: Solver, anchor: Anchor, shift: Array) -> Solver:
        """Sherman–Morrison for each group, arranged so that nothing large cancels at shift 0."""
        solve, solve_transposed, sign = plain
        rest = solve(anchor.direction)
        rest /= self.spread(self.totals(rest))
        decay = shift + anchor.rate

        def forward(r: Array) -> Array:
            totals = self.totals(r) / decay
            y = solve(r - anchor.rate * anchor.direction * self.spread(totals))
            return y + rest * self.spread(totals - self.totals(y))

        def backward(r: Array) -> Array:
            mean = self.totals(rest * r)
            y = solve_transposed(r - self.spread(mean))
            return y + self.spread(mean - anchor.rate * self.totals(anchor.direction * y)) / decay

        return Solver(forward, backward, sign)


def _invert(diagonal: Array, across: Array) -> tuple[Array, Array]:
    """`own` and `both`, for the inverse t ↦ own·t + both·(t₀ + t₁) of a 2 × 2 block.

    The last pivot of a chain is nearly singular. This form keeps the error that it amplifies along
    its null vector, which the four entries of an ordinary inverse would not.
    """
    excess = diagonal[::-1] + across
    terms = excess * (excess[::-1] / 2 - across[::-1])
    determinant = terms[0] + terms[1]
    return excess / determinant, -across / determinant


def _inverse(t: Array, own: Array, both: Array) -> Array:
    return own * t + both * (t[0] + t[1])


def _inverse_transposed(t: Array, own: Array, both: Array) -> Array:
    return own * t + (both[0] * t[0] + both[1] * t[1])


def _sweep(rule: Callable, edge: Any, tables: tuple[Array, ...], reverse: bool = False) -> Any:
    """The recurrence y[i] = rule(y[i − 1], *tables[i]), or from the other end."""
    return jax.lax.scan(lambda y, row: (rule(y, *row),) * 2, edge, tables, reverse=reverse)[1]
