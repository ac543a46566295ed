"""Solves with the Jacobian of a field: its pattern for the local part, Woodbury for the rest."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbin.numerics.averages import Average, Field, averages, ratio, unfold
from jaxbin.numerics.patterns import Anchor, Pattern, Solver
from jaxbin.numerics.vectors import each, weighted


class Linearised(NamedTuple):
    """B = −∂(residual)/∂x at a point, where the residual is the field anchored to its totals.

    Anchoring adds a restoring term for each group's total. It vanishes where the totals are right,
    so roots and paths are those of the field, but B is no longer singular. `work` is the size of
    the largest array inside the field.
    """

    field: Field
    x: Array
    pattern: Pattern
    anchor: Anchor
    totals: Array
    work: int

    def residual(self, y: Array) -> Array:
        """The anchored field at y."""
        excess = self.pattern.spread(self.pattern.totals(y) - self.totals)
        return self.field(y, ratio) - self.anchor.rate * self.anchor.direction * excess

    def apply(self, v: Array) -> Array:
        """B v."""
        return -jax.jvp(self.residual, (self.x,), (v,))[1]

    def plus(self, column: Array, row: Array) -> "Linearised":
        """B + column·rowᵀ, which can be regular where B is not."""
        origin = jax.lax.stop_gradient(self.x)

        def field(y: Array, average: Average) -> Array:
            return self.field(y, average) - column * average(jnp.vdot(row, y - origin), 1.0)

        return self._replace(field=field)

    def shifted(self, shift: Array) -> "Linearised":
        """B + shift."""
        origin = jax.lax.stop_gradient(self.x)

        def field(y: Array, average: Average) -> Array:
            return self.field(y, average) - shift * (y - origin)

        return self._replace(field=field)

    def factoriser(
        self, anchored: bool = True
    ) -> tuple[Callable[[Array], Solver], Float[Array, ""]]:
        """shift ↦ solver of B + shift, and the size of B's largest eigenvalues, roughly.

        These solvers carry no derivatives: `differentiable` adds them. If not `anchored` they
        are right only for vectors that change no total, and amplify rounding by 1/shift.
        """
        x = jax.lax.stop_gradient(self.x)
        # A full pattern holds the averages too. It must: without them it may be singular.
        field = (lambda y, _: self.field(y, ratio)) if self.pattern.full else self.field
        s = jax.lax.stop_gradient(averages(field, x))
        push = jax.linearize(unfold(field), x, s)[1]
        pull = jax.linear_transpose(lambda dx, ds: push(dx, ds)[1], x, s)
        unit = jnp.eye(s.size)

        def local_part(dx: Array) -> Array:
            return -push(dx, jnp.zeros_like(s))[0]

        local, border = each(local_part, self.pattern.probes(), self.work), None
        if (probes := self.pattern.row_probes()) is not None:
            border = jax.lax.stop_gradient(
                each(jax.linear_transpose(local_part, x), probes, self.work)[0]
            )
        # Differentiating the linear map once more spares the products with a zero dx.
        columns = jax.vmap(lambda e: jax.jvp(lambda ds: push(x, ds)[0], (s,), (e,))[1])(unit)
        rows, inner = each(pull, unit, self.work)
        local, columns, rows, inner = jax.lax.stop_gradient((local, columns, rows, inner))
        factorise = self.pattern.factoriser(local, border, self.anchor, anchored)
        fastest = jnp.maximum(jnp.abs(local).sum(0).max(), self.anchor.rate)
        return lambda shift: _woodbury(factorise(shift), columns, rows, inner), fastest

    def solver(self, shift: Array | float = 0.0, differentiable: bool = True) -> Solver:
        """The solver of B + shift."""
        solver = self.factoriser()[0](jnp.asarray(shift))
        return self.differentiable(solver, shift) if differentiable else solver

    def differentiable(self, solver: Solver, shift: Array | float) -> Solver:
        """The same solver of B + shift, with implicit derivatives in whatever B depends on."""

        def apply(v: Array) -> Array:
            return self.apply(v) + shift * v

        def apply_transposed(v: Array) -> Array:
            return shift * v - jax.vjp(self.residual, self.x)[1](v)[0]

        return Solver(
            functools.partial(_implicit, apply, solver.solve, solver.solve_transposed),
            functools.partial(_implicit, apply_transposed, solver.solve_transposed, solver.solve),
            solver.sign,
        )


def _implicit(apply: Callable, solve: Callable, solve_transposed: Callable, r: Array) -> Array:
    """solve(r), differentiated through the linear map `apply` that it inverts."""
    return jax.lax.custom_linear_solve(
        apply, r, lambda _, r: solve(r), lambda _, r: solve_transposed(r)
    )


def _woodbury(local: Solver, columns: Array, rows: Array, inner: Array) -> Solver:
    """The solver of A + columnsᵀ·inner⁻¹·rows, from that of A."""
    if not len(columns):
        return local
    responses = jax.vmap(local.solve)(columns)
    rows, flat = rows.reshape(len(rows), -1), responses.reshape(len(rows), -1)
    capacitance = -inner - rows @ flat.T
    # Averages over a rare state have huge rows and tiny columns. Balance them before pivoting.
    size = jnp.abs(flat).sum(1)
    size = jnp.where(size > 0, size, 1.0)
    capacitance *= size[:, None] / size
    inverse = jnp.linalg.inv(capacitance) * (size / size[:, None])

    def solve(r: Array) -> Array:
        y = local.solve(r)
        return weighted(inverse @ (rows @ y.ravel()), responses, y)

    def solve_transposed(r: Array) -> Array:
        return local.solve_transposed(
            weighted(flat @ r.ravel() @ inverse, rows.reshape(columns.shape), r)
        )

    def sign() -> Array:
        return local.sign() * jnp.linalg.slogdet(capacitance)[0]

    return Solver(jax.jit(solve), jax.jit(solve_transposed), sign)
