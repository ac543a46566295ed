"""A pattern with a few more variables in each group, which couple to all of it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbin.numerics.patterns import Anchor, Pattern, Solver
from jaxbin.numerics.vectors import weighted

Border = Float[Array, "border groups"]


class Bordered(Pattern):
    """The cells of the `inner` pattern, and at the end some `rows` of one place for each group.

    Those places are the border. They are no part of a group's total, and are solved for last, by
    a Schur complement in each group.
    """

    def __init__(
        self, inner: Pattern, group: Int[Array, " cells"], real: Bool[Array, " cells"], rows: int
    ) -> None:
        super().__init__(inner.states, group, inner.groups, real, inner.width)
        self._inner, self._count, self._first = (
            inner,
            len(inner.group),
            len(group) - rows * inner.groups,
        )
        self._real_border = self._split(jnp.broadcast_to(real, (self.states, len(real))))[1]

    def _split(self, x: Array) -> tuple[Array, Border]:
        return x[:, : self._count], x[:, self._first :].reshape(-1, self.groups)

    def _join(self, cells: Array, border: Border) -> Array:
        return jnp.hstack(
            [
                cells,
                jnp.zeros((self.states, self._first - self._count)),
                border.reshape(self.states, -1),
            ]
        )

    def _units(self) -> Array:
        unit = jnp.eye(len(self._real_border))[..., None] * self._real_border
        return jax.vmap(self._join, (None, 0))(jnp.zeros((self.states, self._count)), unit)

    def totals(self, x: Array) -> Array:
        return self._inner.totals(self._split(x)[0])

    def probes(self) -> Array:
        inner = jax.vmap(self._join, (0, None))(self._inner.probes(), 0.0 * self._real_border)
        return jnp.concatenate([self._units(), inner])

    def row_probes(self) -> Array:
        return self._units()

    def factoriser(
        self, products: Array, rows: Any, anchor: Anchor, anchored: bool
    ) -> Callable[[Array], Solver]:
        inner, size = self._inner, len(self._real_border)
        columns, corner = jax.vmap(self._split)(products)
        direction, border_direction = self._split(anchor.direction)
        factorise = inner.factoriser(columns[size:], None, Anchor(direction, anchor.rate), anchored)
        rows = rows[..., : self._count]
        if anchored:
            rows += anchor.rate * jax.vmap(inner.spread)(border_direction)[:, None]
        rows *= inner.real

        def by_group(vectors: Array, y: Array) -> Border:
            products = weighted(y, vectors.swapaxes(0, 1)).T
            return jax.ops.segment_sum(
                products, inner.group, self.groups, mode="promise_in_bounds"
            ).T

        def combined(vectors: Array, z: Border) -> Array:
            return weighted(jax.vmap(inner.spread)(z), vectors)

        def solver(shift: Array) -> Solver:
            cells = factorise(shift)
            responses = jax.vmap(cells.solve)(columns[:size]) * inner.real
            schur = (corner[:size] - jax.lax.map(lambda y: by_group(rows, y), responses)).T
            schur += (shift + ~self._real_border.T)[..., None] * jnp.eye(size)
            inverse = jnp.linalg.inv(schur)

            def solve(r: Array) -> Array:
                r, border = self._split(r)
                y = cells.solve(r)
                z = jnp.einsum("gij,jg->ig", inverse, border - by_group(rows, y))
                return self._join(y - combined(responses, z), z)

            def solve_transposed(r: Array) -> Array:
                r, border = self._split(r)
                z = jnp.einsum("gji,jg->ig", inverse, border - by_group(responses, r))
                return self._join(cells.solve_transposed(r - combined(rows, z)), z)

            def sign() -> Array:
                return cells.sign() * jnp.linalg.slogdet(schur).sign.prod()

            return Solver(solve, solve_transposed, sign)

        return solver
