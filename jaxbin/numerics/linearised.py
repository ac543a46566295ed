"""Solves with the Jacobian of a field: its pattern for the local part, and then the averages."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

from jaxbin.numerics.averages import Average, Field, averages, ratio, unfold
from jaxbin.numerics.gmres import gmres
from jaxbin.numerics.patterns import Anchor, Pattern, Solver
from jaxbin.numerics.vectors import each, scrambled, weighted

_MOST_DENSE_AVERAGES = 600


class Linearised(NamedTuple):
    """B = −∂(residual)/∂x at a point, where the residual is the field anchored to its totals.

    Anchoring adds a restoring term for each group's total. It vanishes where the totals are right,
    so roots and paths are those of the field, but B is no longer singular. `work` is the size of
    the largest array inside the field. Its averages are solved for by Woodbury's formula if they
    are few, as `few_averages` says. Otherwise they get a linear system of their own, which GMRES
    solves if it is large.
    """

    field: Field
    x: Array
    pattern: Pattern
    anchor: Anchor
    totals: Array
    work: int
    few_averages: bool = True
    accuracy: Any = 0.0  # of GMRES, where less than rounding will do
    empty: Array | None = None  # entries of x that are 0, and that a step should leave so
    refined: bool = False  # with `empty`: solve twice, since long steps magnify the rounding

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
        push, s, sizes = self._unfolded()
        factorise, fastest = self._local(push, s, anchored)
        x = jax.lax.stop_gradient(self.x)
        if not self.few_averages:
            return lambda shift: _by_averages(
                factorise(shift), push, x, sizes, self.accuracy
            ), fastest
        pull, unit = jax.linear_transpose(lambda dx, ds: push(dx, ds)[1], x, s), jnp.eye(s.size)
        # Differentiating the linear map once more spares the products with a zero dx.
        columns = jax.vmap(lambda e: jax.jvp(lambda ds: push(x, ds)[0], (s,), (e,))[1])(unit)
        columns, rows, inner = jax.lax.stop_gradient((columns, *each(pull, unit, self.work)))
        return lambda shift: _woodbury(factorise(shift), columns, rows, inner), fastest

    def local_solver(self, shift: Array) -> Solver:
        """The solver of B + shift with the averages held fixed. All that is stiff is in there.

        Derivatives take the matrix to be constant, and use one solve as the transpose of the other.
        """
        solve, transposed, sign = self._local(*self._unfolded()[:2], False)[0](shift)
        return Solver(
            functools.partial(_implicit, lambda v: v, solve, transposed),
            functools.partial(_implicit, lambda v: v, transposed, solve),
            sign,
        )

    def _unfolded(self) -> tuple[Callable, Array, Array]:
        """The derivative of `unfold`'s equations, and the averages with their sizes."""
        x = jax.lax.stop_gradient(self.x)
        # A full pattern holds the averages too. It must: without them it may be singular.
        field = (lambda y, _: self.field(y, ratio)) if self.pattern.full else self.field
        s, sizes = jax.lax.stop_gradient(averages(field, x))
        return jax.linearize(unfold(field), x, s)[1], s, sizes

    def _local(self, push: Callable, s: Array, anchored: bool) -> tuple[Callable, Array]:
        def local_part(dx: Array) -> Array:
            return -push(dx, jnp.zeros_like(s))[0]

        local, border = each(local_part, self.pattern.probes(), self.work), None
        if (probes := self.pattern.row_probes()) is not None:
            border = each(jax.linear_transpose(local_part, self.x), probes, self.work)[0]
        local, border = jax.lax.stop_gradient((local, border))
        fastest = jnp.maximum(jnp.abs(local).sum(0).max(), self.anchor.rate)
        return self.pattern.factoriser(local, border, self.anchor, anchored), fastest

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


def _by_averages(local: Solver, push: Callable, x: Array, sizes: Array, accuracy: Any) -> Solver:
    """The same solver, where the averages are too many to keep a column for each.

    Each unknown is the change of an average times its size. That is the change of a flux, which is
    of one scale for rare and common states.
    """

    def columns(z: Array) -> tuple[Array, Array]:
        change, residuals = jax.jvp(lambda ds: push(x, ds), (sizes,), (z / sizes,))[1]
        return change, sizes * residuals

    def rows(dx: Array) -> Array:
        return sizes * jax.jvp(lambda dx: push(dx, sizes)[1], (x,), (dx,))[1]

    by_columns, by_rows = jax.vjp(columns, sizes)[1], jax.vjp(rows, x)[1]

    def forward(z: Array) -> Array:
        change, residuals = columns(z)
        return -residuals - rows(local.solve(change))

    def backward(z: Array) -> Array:
        return -by_columns((local.solve_transposed(by_rows(z)[0]), z))[0]

    if sizes.size <= _MOST_DENSE_AVERAGES:
        inner = _dense(jax.lax.stop_gradient(jax.vmap(forward, out_axes=1)(jnp.eye(sizes.size))))
    else:
        generic_vector = sizes * scrambled(sizes.shape)
        inner = Solver(
            lambda r: gmres(forward, r, accuracy)[0],
            lambda r: gmres(backward, r, accuracy)[0],
            lambda: gmres(forward, generic_vector, 1e-9)[1],
        )

    def solve(r: Array) -> Array:
        y = local.solve(r)
        return y + local.solve(columns(inner.solve(rows(y)))[0])

    def solve_transposed(r: Array) -> Array:
        y = local.solve_transposed(r)
        z = inner.solve_transposed(by_columns((y, jnp.zeros_like(sizes)))[0])
        return y + local.solve_transposed(by_rows(z)[0])

    return Solver(jax.jit(solve), jax.jit(solve_transposed), lambda: local.sign() * inner.sign())


def _dense(matrix: Array) -> Solver:
    factors, swaps = lu_factor(matrix)
    return Solver(
        functools.partial(lu_solve, (factors, swaps)),
        functools.partial(lu_solve, (factors, swaps), trans=1),
        lambda: jnp.sign(
            jnp.where(swaps == jnp.arange(len(swaps)), 1, -1) * jnp.diag(factors)
        ).prod(),
    )
