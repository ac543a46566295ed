"""The O(M) solve for two coupled birth–death chains in each group."""

import bisect
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbin.numerics.patterns import Anchor, Pattern, Solver


class Ladder(Pattern):
    """Entry (s, i) couples to (s, i ± 1) and to (1 − s, i), and −A generates a Markov chain.

    So A is block tridiagonal, and elimination needs no pivoting. Groups are packed end to end into
    lanes as long as the longest one: a sweep takes that many sequential steps, on all lanes at
    once, and little is padding. A 2 × 2 block is held as its diagonal and its antidiagonal.
    """

    colours = 4

    def __init__(self, sizes: np.ndarray) -> None:
        super().__init__(sizes)
        cells = np.arange(sizes.sum())
        self.colour = ((cells + 2 * np.arange(2)[:, None]) % 4).astype(np.int8)
        lane, offset = _pack_lanes(sizes)
        self._shape = (int(sizes.max()), 2, int(lane.max()) + 1)
        row = cells + (offset - (np.cumsum(sizes) - sizes))[self.group]
        slot = np.ravel_multi_index((row, np.arange(2)[:, None], lane[self.group]), self._shape)
        self._slot = slot.astype(np.int32)
        self._source = np.full(np.prod(self._shape), slot.size, np.int32)
        self._source[slot.ravel()] = np.arange(slot.size)

    def _pack(self, x: Array, fill: float = 0.0) -> Array:
        padded = jnp.append(x.ravel(), fill)
        return padded.at[self._source].get(mode="promise_in_bounds").reshape(self._shape)

    def _unpack(self, packed: Array) -> Array:
        return packed.ravel().at[self._slot].get(mode="promise_in_bounds")

    def factoriser(self, products: Array, anchor: Anchor) -> Callable[[Array], Solver]:
        def band(step: int) -> Array:
            return jax.lax.select_n(((self.colour + step) % 4).astype(np.int32), *products)

        # A rounding error's worth of decay keeps the last pivot of each chain off zero. What it
        # amplifies lies along the chain's stationary state, which the anchor then replaces.
        decay = 64 * jnp.finfo(products.dtype).eps * (jnp.abs(band(0)) + anchor.rate / 64)
        diagonal = self._pack(band(0) + decay, 1.0)
        below, above, across = (self._pack(band(step)) for step in (-1, 1, 2))
        # Entry i of the transpose's lower band is entry i − 1 of the upper band, and the reverse.
        below_t, above_t = jnp.roll(above, 1, 0), jnp.roll(below, -1, 0)

        def factorise(shift: Array) -> Solver:
            blocks = jnp.stack([diagonal + shift, across], 1)
            couplings = below[:, None] * jnp.stack([below_t, below_t[:, ::-1]], 1)
            pivots = _eliminate(blocks, couplings)
            pivots_t = jnp.stack([pivots[:, 0], pivots[:, 1, ::-1]], 1)
            sweep, sweep_t = _sweeps(pivots, below, above), _sweeps(pivots_t, below_t, above_t)
            return self._anchored(
                lambda r: self._unpack(sweep(self._pack(r))),
                lambda r: self._unpack(sweep_t(self._pack(r))),
                anchor,
                shift,
            )

        return factorise

    def _anchored(
        self, solve: Callable, solve_transposed: Callable, anchor: Anchor, shift: Array
    ) -> Solver:
        """Sherman–Morrison for each group, arranged so that nothing large cancels at shift 0."""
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

        return Solver(forward, backward, lambda: jnp.ones(()))


def _pack_lanes(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Best-fit packing, longest first: the lane of each group, and where in it the group starts."""
    length, lanes = int(sizes.max()), 0
    lane, offset = np.empty_like(sizes), np.empty_like(sizes)
    room: list[tuple[int, int]] = []
    for group in np.argsort(-sizes, kind="stable"):
        tightest = bisect.bisect_left(room, (sizes[group], 0))
        free, chosen = room.pop(tightest) if tightest < len(room) else (length, lanes)
        lanes = max(lanes, chosen + 1)
        lane[group], offset[group] = chosen, length - free
        bisect.insort(room, (free - sizes[group], chosen))
    return lane, offset


def _eliminate(blocks: Array, couplings: Array) -> Array:
    """The inverse of each pivot block."""
    signs = np.array([1.0, -1.0])[:, None, None]

    def step(previous: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        block = row[0] - row[1] * previous
        determinant = block[0, 0] * block[0, 1] - block[1, 0] * block[1, 1]
        inverse = signs * jnp.stack([block[0, ::-1], block[1]]) / determinant
        return inverse, inverse

    return jax.lax.scan(step, jnp.zeros_like(blocks[0]), (blocks, couplings))[1]


def _times(block: Array, y: Array) -> Array:
    return block[..., 0, :, :] * y + block[..., 1, :, :] * y[..., ::-1, :]


def _sweeps(pivots: Array, below: Array, above: Array) -> Callable[[Array], Array]:
    """Forward and back substitution: two recurrences y[i] = a[i] − C[i] y[i ∓ 1]."""
    down, up = (pivots * jnp.stack([band, band[:, ::-1]], 1) for band in (below, above))

    def step(previous: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        y = row[0] - _times(row[1], previous)
        return y, y

    def solve(r: Array) -> Array:
        start = jnp.zeros_like(r[0])
        y = jax.lax.scan(step, start, (_times(pivots, r), down))[1]
        return jax.lax.scan(step, start, (y, up), reverse=True)[1]

    return solve
