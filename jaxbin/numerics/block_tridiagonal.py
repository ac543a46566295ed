"""The O(M) solve for coupled birth–death chains in each group."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbin.numerics.patterns import Anchor, Pattern, Solver
from jaxbin.numerics.vectors import weighted

_MOST_WRITTEN_OUT = 16  # states, whose every two add to the time that compiling takes


class BlockTridiagonal(Pattern):
    """Entry (s, i) couples to the rest of its row and to (s, i ± 1); −A generates a Markov chain.

    So elimination needs no pivoting. It runs down all the columns of the table at once.
    """

    def _colours(self) -> Array:
        """They differ among the entries that one entry couples to."""
        rows = jnp.arange(len(self.group)) // self.width
        colours = (rows + 2 * jnp.arange(self.states)[:, None]) % (2 * self.states)
        return jnp.where(self.real, colours, -1).astype(np.min_scalar_type(-4 * self.states))

    def probes(self) -> Array:
        return (jnp.arange(2 * self.states)[:, None, None] == self._colours()).astype(float)

    def _rows(self, x: Array) -> Array:
        return x.reshape(self.states, self.height, self.width).swapaxes(0, 1)

    def _cells(self, rows: Array) -> Array:
        return rows.swapaxes(0, 1).reshape(self.states, -1)

    def factoriser(
        self, products: Array, rows: Any, anchor: Anchor, anchored: bool
    ) -> Callable[[Array], Solver]:
        packed, colour = jax.vmap(self._rows)(products), self._rows(self._colours())
        # The entry of the state j places on, in the same row, has a colour 2j further.
        steps, blocks = (-1, 1, *range(0, len(packed), 2)), _inversion(self.states)
        across: Array | list[Array]
        if blocks is _ManyStates:
            colours = (colour + np.reshape(steps, (-1, 1, 1, 1))) % len(packed)
            bands = jnp.take_along_axis(packed, colours, 0, mode="promise_in_bounds")
            (below, above, diagonal), across = bands[:3], bands[3:]
        else:
            below, above, diagonal, *across = (
                jax.lax.select_n((colour + step) % len(packed), *packed) for step in steps
            )
        # A rounding error's worth of decay keeps the last pivot of each chain off zero. What it
        # amplifies lies along the chain's stationary state, which the anchor then replaces.
        decay = 64 * jnp.finfo(products.dtype).eps * (jnp.abs(diagonal) + anchor.rate / 64)
        diagonal += jnp.where(colour < 0, 1.0, decay)
        source = anchor.direction
        if anchored and self.states > 2:
            # Larger blocks cannot be inverted so carefully. A leak from the fullest entry of each
            # group makes them regular, and the anchor replaces the response to that entry instead.
            source = self._fullest(anchor.direction)
            diagonal += anchor.rate * self._rows(source)
        previous_above, next_below = jnp.roll(above, 1, 0), jnp.roll(below, -1, 0)

        def factorise(shift: Array) -> Solver:
            pivots = blocks.pivots(diagonal + shift, across, below, previous_above)
            edge = jnp.zeros_like(diagonal[0])

            def substitute(inverse: Callable, below: Array, above: Array, r: Array) -> Array:
                def down(z: Array, r: Array, below: Array, *pivot: Array) -> Array:
                    return inverse(r - below * z, *pivot)

                def up(y: Array, z: Array, above: Array, *pivot: Array) -> Array:
                    return z - inverse(above * y, *pivot)

                z = _sweep(down, edge, (self._rows(r), below, *pivots))
                return self._cells(_sweep(up, edge, (z, above, *pivots), reverse=True))

            solver = Solver(
                functools.partial(substitute, blocks.inverse, below, above),
                functools.partial(
                    substitute, blocks.inverse_transposed, previous_above, next_below
                ),
                lambda: jnp.ones(()),
            )
            return self._anchored(solver, anchor, source, shift) if anchored else solver

        return factorise

    def _fullest(self, weights: Array) -> Array:
        """1 at one entry of the largest weight in each group."""

        def is_largest(values: Array) -> Array:
            values = jnp.where(self.real, values, -1)
            return values == self.spread(
                jax.ops.segment_max(values.max(0), self.group, self.groups)
            )

        numbers = jnp.arange(weights.size).reshape(weights.shape)
        tied = is_largest(jax.lax.stop_gradient(weights))
        return is_largest(jnp.where(tied, numbers, -1)).astype(weights.dtype)

    def _anchored(self, plain: Solver, anchor: Anchor, source: Array, shift: Array) -> Solver:
        """Sherman–Morrison for each group, arranged so that nothing large cancels at shift 0."""
        solve, solve_transposed, sign = plain
        rest = solve(source)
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


class _TwoStates:
    """The inverse of a 2 × 2 block as t ↦ own·t + both·(t₀ + t₁).

    The last pivot of a chain is nearly singular. This form keeps the error that it amplifies along
    its null vector, which the four entries of an ordinary inverse would not.
    """

    @staticmethod
    def pivots(diagonal: Array, across: list[Array], below: Array, above: Array) -> Any:
        def invert(diagonal: Array, across: Array) -> tuple[Array, Array]:
            excess = diagonal[::-1] + across
            terms = excess * (excess[::-1] / 2 - across[::-1])
            determinant = terms[0] + terms[1]
            return excess / determinant, -across / determinant

        def eliminate(previous: Any, *row: Array) -> tuple[Array, Array]:
            (own, both), (diagonal, across, below, above) = invert(*previous), row
            return diagonal - below * (own + both) * above, across - below * both * above[::-1]

        # The blocks are stored before they are inverted. A last pivot is all rounding, and XLA
        # might otherwise compute it twice, with two different roundings.
        edge = jnp.zeros_like(diagonal[0])
        blocks = _sweep(eliminate, (edge + 1, edge), (diagonal, *across, below, above))
        return jax.vmap(invert)(*blocks)

    @staticmethod
    def inverse(t: Array, own: Array, both: Array) -> Array:
        return own * t + both * (t[0] + t[1])

    @staticmethod
    def inverse_transposed(t: Array, own: Array, both: Array) -> Array:
        return own * t + (both[0] * t[0] + both[1] * t[1])


class _AnyStates:
    """The inverse of a block as a matrix, by Gauss–Jordan elimination."""

    @staticmethod
    def pivots(diagonal: Array, across: list[Array], below: Array, above: Array) -> Any:
        unit = np.eye(diagonal.shape[1])[..., None]
        bands = enumerate([diagonal, *across])
        blocks: Any = sum(np.roll(unit, j, 1) * band[:, :, None] for j, band in bands)

        def exchange(j: Any, block: Array) -> Array:
            here = (jnp.arange(len(block)) == j)[:, None]
            row = jnp.where(here, 1.0, block[j]) / block[j, j]
            rest = jnp.where(here, 0.0, block) - block[:, j, None] * row
            return jnp.where(here[:, None], row, rest)

        def eliminate(previous: Array, block: Array, below: Array, above: Array) -> Array:
            block -= below[:, None] * previous * above
            return jax.lax.fori_loop(0, len(block), exchange, block)

        return (_sweep(eliminate, jnp.zeros_like(blocks[0]), (blocks, below, above)),)

    @staticmethod
    def inverse(t: Array, pivot: Array) -> Array:
        return weighted(t, pivot.swapaxes(0, 1))

    @staticmethod
    def inverse_transposed(t: Array, pivot: Array) -> Array:
        return weighted(t, pivot)


class _ManyStates(_AnyStates):
    """The same by LAPACK. The bands `across` are one array."""

    @staticmethod
    def pivots(diagonal: Array, across: Any, below: Array, above: Array) -> Any:
        rows = np.arange(diagonal.shape[1])[:, None]
        bands = jnp.concatenate([diagonal[None], across]).swapaxes(0, 1)
        blocks = bands[:, (rows.T - rows) % len(rows), rows]

        def eliminate(previous: Array, block: Array, below: Array, above: Array) -> Array:
            block -= below[:, None] * previous * above
            return jnp.moveaxis(jnp.linalg.inv(jnp.moveaxis(block, -1, 0)), 0, -1)

        return (_sweep(eliminate, jnp.zeros_like(blocks[0]), (blocks, below, above)),)


def _inversion(states: int) -> Any:
    return _TwoStates if states == 2 else _AnyStates if states <= _MOST_WRITTEN_OUT else _ManyStates


def _sweep(rule: Callable, edge: Any, tables: tuple[Array, ...], reverse: bool = False) -> Any:
    """The recurrence y[i] = rule(y[i − 1], *tables[i]), or from the other end."""
    return jax.lax.scan(lambda y, row: (rule(y, *row),) * 2, edge, tables, reverse=reverse)[1]
