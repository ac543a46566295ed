"""The derivatives of the terms of a likelihood, and those that a likelihood cannot see.

If a rate is 0 its move never happens, so no run shows what that move would do. The same holds for a
state in which no node starts. And a path's likelihood is not smooth in a time that is not drawn.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbin.exact.request import Inputs, Setting
from jaxbin.histories.replay import TermTable
from jaxbin.histories.terms import Block, Form, Values, blocks_of
from jaxbin.models._densities import has_density
from jaxbin.models._seeding import initial_shares
from jaxbin.models._timetable import schedules_in
from jaxbin.networks.groups import groups_of

T = TypeVar("T")
Leaves = Sequence[Array | np.ndarray]

_ZERO_RATE = (
    "a rate that it changes is 0, so that no run makes that move. Give it a small value above 0, "
    "or hold it fixed"
)
_ZERO_SHARE = (
    "a share that it changes is 0, so that no node starts in that state. Give every state that it "
    "changes a share above 0, or hold it fixed"
)
_NOT_DRAWN = (
    "it moves the time of a switch, a time in ts, or a fixed or empirical Duration, and the "
    "likelihood of a run is not smooth in those. Hold it fixed, or take a difference of two solves"
)
_DEGREES = "it changes the Degrees. Hold them fixed, or take a difference of two solves"
_NOT_FINITE = "a rate has no finite derivative in it, in a neighbourhood that the runs come to"

# JAX compiles each operation for each shape, so blocks are padded to a few.
_SMALLEST_BLOCK, _LARGEST_BLOCK = 2**8, 2**18


class Scores:
    """Derivatives in some `leaves` of the inputs, which `with_leaves` puts back into them.

    `unseen` gains a reason for each leaf in which one is hidden. Forward, that is each leaf that
    changes, if one is hidden along the whole change.
    """

    def __init__(
        self,
        setting: Setting,
        form: Form,
        with_leaves: Callable[[Leaves], Inputs],
        leaves: Leaves,
    ) -> None:
        self._setting, self._form, self._with_leaves = setting, form, with_leaves
        self._leaves = [jnp.asarray(leaf) for leaf in leaves]
        self.unseen: dict[int, str] = {}

    def pulled(self, tables: Sequence[TermTable]) -> list[np.ndarray]:
        """The gradient of the sum of these terms, each times its amount."""
        amounts = np.concatenate([table.amounts[: table.used[0]] for table in tables])
        blocks = self._blocks(tables)

        def totals(leaves: Leaves) -> tuple[Array, Array]:
            values, hidden = self._evaluate(leaves, blocks)
            padded = np.append(amounts, 0.0)
            parts = (jnp.vdot(padded[b.rows], v) for b, v in zip(blocks, values, strict=True))
            return sum(parts, jnp.zeros(())), hidden

        (total, _), pull = jax.vjp(totals, self._leaves)
        one, none = jnp.ones_like(total), jnp.zeros_like(total)
        gradient, hidden = (list(map(np.asarray, pull(w)[0])) for w in ((one, none), (none, one)))
        self._note(_NOT_FINITE, [~np.isfinite(each) for each in gradient])
        self._note(_ZERO_RATE, hidden)
        return gradient

    def push(self, tables: Sequence[TermTable], changes: Leaves) -> None:
        """Put each term's derivative along these changes in place of its amount."""
        blocks, counts = self._blocks(tables), [table.used[0] for table in tables]
        found, hidden = self._along(lambda leaves: self._evaluate(leaves, blocks), changes)
        slopes = np.zeros(sum(counts) + 1)
        for block, values in zip(blocks, found, strict=True):
            slopes[block.rows] = values
        for table, part in zip(tables, np.split(slopes, np.cumsum(counts)), strict=False):
            table.amounts[: len(part)] = part
        self._note_along(_NOT_FINITE, ~np.isfinite(slopes).all(), changes)
        self._note_along(_ZERO_RATE, hidden, changes)

    def look_for_the_rest(self, changes: Leaves | None) -> None:
        """Note what is hidden whatever the runs do: in any leaf, or along these changes."""
        for reason, hidden in self._hidden_anyway().items():
            if changes is None:
                self._note(reason, jax.grad(hidden)(self._leaves))
            else:
                self._note_along(reason, self._along(hidden, changes), changes)

    def _along(self, function: Callable[[Leaves], T], changes: Leaves) -> T:
        given = [jnp.asarray(c, leaf.dtype) for c, leaf in zip(changes, self._leaves, strict=True)]
        return jax.jvp(function, (self._leaves,), (given,))[1]

    def _note(self, reason: str, signs: Leaves) -> None:
        for leaf, sign in enumerate(signs):
            if np.any(np.asarray(sign) != 0):
                self.unseen.setdefault(leaf, reason)

    def _note_along(self, reason: str, sign: Array | np.bool_, changes: Leaves) -> None:
        self._note(reason, changes if sign != 0 else [])

    def _values(self, leaves: Leaves) -> Values:
        return Values(self._form, self._with_leaves(leaves).model, self._shares(leaves))

    def _shares(self, leaves: Leaves) -> Array | None:
        if not self._form.reading.with_starts:
            return None
        initial, setting = self._with_leaves(leaves).initial, self._setting
        return initial_shares(setting.scheme, initial, groups_of(setting.graph))

    def _evaluate(self, leaves: Leaves, blocks: list[Block]) -> tuple[Leaves, Array]:
        """The terms' values, and a sum of the rates that are 0."""
        values, found, hidden = self._values(leaves), [], jnp.zeros(())
        for block in blocks:
            if block.is_exposure:
                rates = list(values.rates(block).values())
                found.append(-sum(rates, np.zeros(block.rows.shape)))
                hidden += _sum_of_zeros(rates)
            else:
                found.append(values.of(block))
        return found, hidden

    def _hidden_anyway(self) -> dict[str, Callable[[Leaves], Array]]:
        def times(leaves: Leaves) -> Array:
            inputs, laws = self._with_leaves(leaves), self._values(leaves).durations.values()
            switches = [schedule.times for schedule in schedules_in(inputs.model).values()]
            return _mixed([inputs.ts, switches, [law for law in laws if not has_density(law)]])

        return {
            _NOT_DRAWN: times,
            _DEGREES: lambda leaves: _mixed(self._with_leaves(leaves).degrees),
            _ZERO_SHARE: lambda leaves: _sum_of_zeros(self._shares(leaves)),
        }

    def _blocks(self, tables: Sequence[TermTable]) -> list[Block]:
        """A padded block repeats its first term, whose row is then one past the last."""
        labels = np.concatenate([table.labels[: table.used[0]] for table in tables])
        read = np.concatenate([table.read[: table.used[0]] for table in tables])
        found = []
        for block in blocks_of(labels, read):
            for first in range(0, len(block.rows), _LARGEST_BLOCK):
                count = min(len(block.rows) - first, _LARGEST_BLOCK)
                room = max(4 ** (((count - 1).bit_length() + 1) // 2), _SMALLEST_BLOCK)
                part = block.taken(first + np.append(np.arange(count), np.zeros(room - count, int)))
                part.rows[count:] = len(labels)
                found.append(part)
        return found


def _mixed(tree: object, only_zeros: bool = False) -> Float[Array, ""]:
    """A sum of the traced numbers with uneven weights, so that no two derivatives cancel."""
    total, offset = jnp.zeros(()), 0
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.core.Tracer):
            weights = 1 + np.arange(offset, offset := offset + leaf.size) * np.sqrt(2) % 1
            counted = jax.lax.stop_gradient(leaf).ravel() == 0 if only_zeros else True
            total += jnp.vdot(weights * counted, leaf)
    return total


def _sum_of_zeros(tree: object) -> Float[Array, ""]:
    return _mixed(tree, only_zeros=True)
