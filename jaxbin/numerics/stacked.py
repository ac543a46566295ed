"""Two patterns side by side, which do not couple."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxbin.numerics.patterns import Anchor, Pattern, Solver


class Stacked(Pattern):
    """Each row holds the cells of the `first` pattern, and then some rows of the `second`."""

    def __init__(self, first: Pattern, second: Pattern) -> None:
        self._parts, self._edge, rows = (
            (first, second),
            len(first.group),
            second.states // first.states,
        )
        group = jnp.hstack([first.group, jnp.tile(first.groups + second.group, rows)])
        real = jnp.hstack([first.real, jnp.tile(second.real, rows)])
        super().__init__(first.states, group, first.groups + second.groups, real, first.width)

    def _split(self, x: Array) -> tuple[Array, Array]:
        return x[:, : self._edge], x[:, self._edge :].reshape(self._parts[1].states, -1)

    def _join(self, first: Array, second: Array) -> Array:
        return jnp.hstack([first, second.reshape(self.states, -1)])

    def totals(self, x: Array) -> Array:
        return jnp.hstack([p.totals(y) for p, y in zip(self._parts, self._split(x), strict=True)])

    def probes(self) -> Array:
        probes = [part.probes() for part in self._parts]
        count = max(map(len, probes))
        return jax.vmap(self._join)(
            *(jnp.pad(each, [(0, count - len(each)), (0, 0), (0, 0)]) for each in probes)
        )

    def factoriser(
        self, products: Array, rows: Any, anchor: Anchor, anchored: bool
    ) -> Callable[[Array], Solver]:
        pieces = zip(
            self._parts, jax.vmap(self._split)(products), self._split(anchor.direction), strict=True
        )
        factorisers = [
            part.factoriser(
                own[: len(part.probes())], None, Anchor(direction, anchor.rate), anchored
            )
            for part, own, direction in pieces
        ]

        def both(first: Callable, second: Callable) -> Callable[[Array], Array]:
            return lambda r: self._join(first(self._split(r)[0]), second(self._split(r)[1]))

        def factorise(shift: Array) -> Solver:
            first, second = (factoriser(shift) for factoriser in factorisers)
            return Solver(
                both(first.solve, second.solve),
                both(first.solve_transposed, second.solve_transposed),
                lambda: first.sign() * second.sign(),
            )

        return factorise
