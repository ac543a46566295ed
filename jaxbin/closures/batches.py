"""Moves that are computed together, so that a program does not grow with the number of states."""

import abc
import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

Moves = tuple[tuple[int, int], ...]
T = TypeVar("T")

_FEW_MOVES = 8  # up to here each is faster by itself, since its loops fuse with the others'


class Move(NamedTuple):
    """A move, and its `place` in the list of all."""

    place: int
    source: int
    target: int


class Batch(abc.ABC):
    """Some moves of one sort. If there are several, their arrays have an axis for them in front.

    `moves` are their places in the list of all moves.
    """

    moves: int | Int[np.ndarray, " moves"]
    sources: int | Int[np.ndarray, " moves"]
    targets: int | Int[np.ndarray, " moves"]

    @property
    def first(self) -> Move:
        """One move, which shows the sort of all."""
        move, source, target = (np.ravel(x)[0] for x in (self.moves, self.sources, self.targets))
        return Move(int(move), int(source), int(target))

    @abc.abstractmethod
    def total(self, values: Float[Array, "*moves rest"]) -> Array:
        """The sum over the moves."""

    @abc.abstractmethod
    def each(self, function: Callable[..., T]) -> Callable[..., T]:
        """A function of one move's arrays, as a function of those of the batch."""

    @abc.abstractmethod
    def change(self, amounts: Array, states: Int[np.ndarray, " states"]) -> Array:
        """What each of these states gains, if the moves carry these amounts."""


@dataclasses.dataclass(frozen=True)
class OneMove(Batch):
    """A move by itself."""

    moves: int
    sources: int
    targets: int

    def total(self, values: Array) -> Array:
        return values

    def each(self, function: Callable[..., T]) -> Callable[..., T]:
        return function

    def change(self, amounts: Array, states: np.ndarray) -> Array:
        jump = 1.0 * (states == self.targets) - (states == self.sources)
        return jump.reshape(-1, *[1] * amounts.ndim) * amounts


@dataclasses.dataclass(frozen=True, eq=False)
class ManyMoves(Batch):
    """Moves along an axis."""

    moves: Int[np.ndarray, " moves"]
    sources: Int[np.ndarray, " moves"]
    targets: Int[np.ndarray, " moves"]

    def total(self, values: Array) -> Array:
        return values.sum(0)

    def each(self, function: Callable[..., T]) -> Callable[..., T]:
        return jax.vmap(function)

    def change(self, amounts: Array, states: np.ndarray) -> Array:
        jumps = 1.0 * (states[:, None] == self.targets) - (states[:, None] == self.sources)
        return jnp.tensordot(jumps.astype(amounts.dtype), amounts, 1)


def batches(moves: Moves, sorts: Sequence[Hashable]) -> list[Batch]:
    """All the moves. Those with equal `sorts` may go together."""
    together: dict[Hashable, list[tuple[int, int, int]]] = {}
    for move, sort in enumerate(sorts if len(moves) > _FEW_MOVES else range(len(moves))):
        together.setdefault(sort, []).append((move, *moves[move]))
    return [
        OneMove(*some[0]) if len(some) == 1 else ManyMoves(*np.transpose(some))
        for some in together.values()
    ]


def net_change(like: Array, carried: Sequence[tuple[Batch, Array]]) -> Array:
    """The change of an array whose rows are the states, if each batch carries its amounts."""
    alone = [(batch, amount) for batch, amount in carried if isinstance(batch, OneMove)]
    if len(alone) < len(carried):
        return sum(batch.change(amounts, np.arange(len(like))) for batch, amounts in carried)  # type: ignore[return-value]
    # Row by row: a product with a unit vector would turn into a slow sum in the gradient.
    rows = list(jnp.zeros_like(like))
    for move, amount in alone:
        rows[move.sources] -= amount
        rows[move.targets] += amount
    return jnp.stack(rows)


def by_move(values: Sequence[tuple[Batch, Array]]) -> Float[Array, "moves columns"]:
    """The rows of all batches, in the order of the moves."""
    rows = jnp.vstack([each for _, each in values])
    order = np.argsort(np.hstack([batch.moves for batch, _ in values]), kind="stable")
    return rows if (np.diff(order) > 0).all() else rows[order]
