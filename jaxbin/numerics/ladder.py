"""The O(M) solve for two coupled birth–death chains in each group."""

import bisect
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbin.numerics.patterns import Anchor, Pattern, Solver

_DIAGONAL = np.array([True, False])[:, None, None]


class Ladder(Pattern):
    """Entry (s, i) couples to (s, i ± 1) and to (1 − s, i), and −A generates a Markov chain.

    So A is block tridiagonal, and elimination needs no pivoting. Groups are packed end to end into
    lanes as long as the longest one: a sweep takes that many sequential steps, on all lanes at
    once, and little is padding. A 2 × 2 block is held as its diagonal and its antidiagonal.
    """

    colours, full = 4, False

    def __init__(self, sizes: np.ndarray) -> None:
        super().__init__(sizes)
        cells = np.arange(sizes.sum())
        self.colour = ((cells + 2 * np.arange(2)[:, None]) % 4).astype(np.int8)
        lane, offset = _pack_lanes(sizes)
        self._shape = (int(sizes.max()), 2, int(lane.max()) + 1)
        row = cells + (offset - (np.cumsum(sizes) - sizes))[self.group]
        slot = np.ravel_multi_index((row, np.arange(2)[:, None], lane[self.group]), self._shape)
        self._slot = slot.astype(np.int32)
        self._packed_colour = np.full(self._shape, -1, np.int8)
        self._packed_colour.flat[slot] = self.colour

    def _pack(self, x: Array) -> Array:
        # A gather would be simpler, but XLA would then compute x inside it, one entry at a time.
        empty = jnp.zeros(np.prod(self._shape), x.dtype)
        packed = empty.at[self._slot].set(x, unique_indices=True, mode="promise_in_bounds")
        return packed.reshape(self._shape)

    def _unpack(self, packed: Array) -> Array:
        return packed.ravel().at[self._slot].get(mode="promise_in_bounds")

    def factoriser(
        self, products: Array, anchor: Anchor, conserving: bool
    ) -> Callable[[Array], Solver]:
        packed = jax.vmap(self._pack)(products)
        diagonal, below, above, across = (
            jax.lax.select_n((self._packed_colour + step) % 4, *packed) for step in (0, -1, 1, 2)
        )
        # A rounding error's worth of decay keeps the last pivot of each chain off zero. What it
        # amplifies lies along the chain's stationary state, which the anchor then replaces.
        decay = 64 * jnp.finfo(products.dtype).eps * (jnp.abs(diagonal) + anchor.rate / 64)
        diagonal += jnp.where(self._packed_colour < 0, 1.0, decay)
        previous_above = jnp.roll(above, 1, 0)

        def factorise(shift: Array) -> Solver:
            blocks = jnp.where(_DIAGONAL, _rows(diagonal + shift), _rows(across))
            pivots = _eliminate(blocks, _rows(below) * _columns(previous_above))
            solve, solve_transposed = _substitution(pivots, below, above)
            return self._anchored(
                lambda r: self._unpack(solve(self._pack(r))),
                lambda r: self._unpack(solve_transposed(self._pack(r))),
                anchor,
                shift,
                conserving,
            )

        return factorise

    def _anchored(
        self,
        solve: Callable,
        solve_transposed: Callable,
        anchor: Anchor,
        shift: Array,
        conserving: bool,
    ) -> Solver:
        """Sherman–Morrison for each group, arranged so that nothing large cancels at shift 0."""
        rest = solve(anchor.direction)
        rest /= self.spread(self.totals(rest))
        decay = shift + anchor.rate

        def forward(r: Array) -> Array:
            if conserving:
                y = solve(r)
                return y - rest * self.spread(self.totals(y))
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


def _rows(scale: Array) -> Array:
    """What multiplies a block to scale its rows."""
    return scale[..., None, :, :]


def _columns(scale: Array) -> Array:
    """What multiplies a block to scale its columns."""
    return jnp.where(_DIAGONAL, _rows(scale), _rows(scale[..., ::-1, :]))


def _transposed(blocks: Array) -> Array:
    return jnp.where(_DIAGONAL, blocks, blocks[..., ::-1, :])


def _invert(blocks: Array) -> tuple[Array, Array]:
    """`own` and `both`, for the inverse t ↦ own·t + both·(t₀ + t₁), in which nothing cancels.

    The last pivot of a chain is nearly singular. This form keeps the error that it amplifies along
    its null vector, which the four entries of an ordinary inverse would not.
    """
    diagonal, across = blocks[..., 0, :, :], blocks[..., 1, :, :]
    excess = diagonal[..., ::-1, :] + across
    terms = excess * (excess[..., ::-1, :] / 2 - across[..., ::-1, :])
    determinant = terms[..., :1, :] + terms[..., 1:, :]
    return excess / determinant, -across / determinant


def _inverse(blocks: Array) -> Array:
    own, both = _invert(blocks)
    return _DIAGONAL * _rows(own) + _rows(both)


def _eliminate(blocks: Array, couplings: Array) -> Array:
    """The pivot blocks."""

    def step(previous: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        pivot = row[0] - row[1] * _inverse(previous)
        return pivot, pivot

    identity = jnp.broadcast_to(_DIAGONAL, blocks.shape[1:]).astype(blocks.dtype)
    return jax.lax.scan(step, identity, (blocks, couplings))[1]


def _sweep(blocks: Array, a: Array, reverse: bool = False) -> Array:
    """The recurrence y[i] = a[i] − blocks[i]·y[i − 1], or from the other end."""

    def step(previous: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        y = row[1] - row[0][0] * previous - row[0][1] * previous[::-1]
        return y, y

    return jax.lax.scan(step, jnp.zeros_like(a[0]), (blocks, a), reverse=reverse)[1]


def _substitution(pivots: Array, below: Array, above: Array) -> tuple[Callable, Callable]:
    """Solves with (1 + lower)·pivots·(1 + upper), and with its transpose."""
    (own, both), inverse = _invert(pivots), _inverse(pivots)
    lower, upper = _rows(below) * jnp.roll(inverse, 1, 0), inverse * _columns(above)
    lower_t, upper_t = jnp.roll(_transposed(upper), 1, 0), jnp.roll(_transposed(lower), -1, 0)

    def solve(r: Array) -> Array:
        t = _sweep(lower, r)
        return _sweep(upper, own * t + both * (t + t[:, ::-1]), reverse=True)

    def solve_transposed(r: Array) -> Array:
        t = _sweep(lower_t, r)
        return _sweep(upper_t, own * t + (both * t).sum(1, keepdims=True), reverse=True)

    return solve, solve_transposed
