"""A step of order 5 that is implicit in any linear part of the drift, and explicit in the rest.

It is Kennedy and Carpenter's additive pair ARK5(4)8L[2]SA (2003), with diffrax's tableau. The order
holds whatever the linear part is, so that need only be close to the stiff part of the Jacobian, and
need carry no derivatives.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from jaxbin.core.checks import float_dtype
from jaxbin.numerics.control import Scalar
from jaxbin.numerics.integration import lengthened
from jaxbin.numerics.solver import Polynomial, Solver, StepResult
from jaxbin.numerics.vectors import put, weighted

_TABLEAUS: Any = diffrax.KenCarp5.tableau.tableaus
_GAMMA = float(_TABLEAUS[1].a_diagonal[-1])
# The last row gives the new state, whose slope begins the next step.
_EXPLICIT, _IMPLICIT = (
    np.array([np.pad(r, (0, 9 - len(r))) for r in (np.zeros(0), *tableau.a_lower, tableau.b_sol)])
    for tableau in _TABLEAUS
)
_ERROR = np.append(_TABLEAUS[0].b_error, 0)


def _interpolation() -> np.ndarray:
    """The weights of the slopes in a path of order 4, by the powers 1 to 4 of the share of a step.

    The method's own has order 3. The slope at the end of the step makes up the difference.
    """
    pair = (_EXPLICIT, _IMPLICIT + _GAMMA * np.diag([0, *[1] * 7, 0]))
    c = _EXPLICIT.sum(1)
    conditions = [(c**n, n, 1 / (n + 1)) for n in range(4)]
    for a in pair:
        conditions += [(a @ c, 2, 1 / 6), (c * (a @ c), 3, 1 / 8), (a @ c**2, 3, 1 / 12)]
        conditions += [(a @ b @ c, 3, 1 / 24) for b in pair]
    rows, powers, values = map(np.array, zip(*conditions, strict=True))
    weights = np.linalg.lstsq(rows, np.eye(4)[powers] * values[:, None], rcond=1e-10)[0]
    weights[:, 0] += _EXPLICIT[-1] - weights.sum(1)  # so that it ends on the new state
    return weights


_PATH = _interpolation()


@jax.custom_jvp
def _sum(weights: Array, increments: PyTree) -> PyTree:
    """`weighted`. Its own gradient would fill a whole array of increments for each weight."""
    return weighted(weights, increments)


@functools.partial(_sum.defjvp, symbolic_zeros=True)
def _differentiate_sum(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    def product_rule(increments: Array, change: Any) -> Array:
        terms = zip((tangents[0], primals[0]), (increments, change), strict=True)
        kept = [term for term in terms if not any(isinstance(f, SymbolicZero) for f in term)]
        return sum((jnp.tensordot(*term, 1) for term in kept), jnp.zeros_like(increments[0]))

    return _sum(*primals), jax.tree.map(product_rule, primals[1], tangents[1])


class HasLinearPart(Protocol):
    def local_solver(self, t: Scalar, y: PyTree, h: Scalar) -> Callable[[PyTree], PyTree]:
        """What applies (1 − h·L)⁻¹, for some L."""


class Imex(Solver):
    """The solver. Its state is the slope that the last step ended with.

    With z the change of the state at a stage, h·L·z comes from the solve itself.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = Polynomial

    def order(self, terms: PyTree) -> int:
        return 5

    def init(self, terms: PyTree, t0: Scalar, t1: Scalar, y0: PyTree, args: object) -> PyTree:  # type: ignore[override]
        return self.func(terms, t0, y0, args)

    def step(  # type: ignore[override]
        self,
        terms: PyTree,
        t0: Scalar,
        t1: Scalar,
        y0: PyTree,
        args: HasLinearPart,
        solver_state: PyTree,
        made_jump: bool,
    ) -> StepResult:
        slope, dt = solver_state, t1 - t0
        drift = jax.checkpoint(lambda t, y: self.func(terms, t, y, args), prevent_cse=False)
        solve = args.local_solver(*jax.lax.stop_gradient((t0, y0, _GAMMA * lengthened(dt))))
        explicit, couplings = (
            np.roll(rows, -1, 0).astype(float_dtype())
            for rows in (_EXPLICIT, (_IMPLICIT - _EXPLICIT) / _GAMMA)
        )

        # Each round ends with the next one's sum, or XLA would copy all slopes.
        def stage(carry: Any, row: Any) -> tuple[Any, None]:
            (slopes, linear, known), (index, share, weights, coupling) = carry, row
            z = jax.tree.map(lambda a, b: jnp.where(index < 8, a, b), solve(known), known)
            new = drift(t0 + share * dt, jax.tree.map(jnp.add, y0, z))
            slopes = jax.tree.map(lambda k, new: put(k, index, new), slopes, new)
            linear = jax.tree.map(lambda k, a, b: put(k, (index - 1) % 6, a - b), linear, z, known)
            known = jax.tree.map(jnp.add, _sum(coupling, linear), _sum(dt * weights, slopes))
            return (slopes, linear, known), None

        slopes = jax.tree.map(lambda k: jnp.zeros((9, *k.shape), k.dtype).at[0].set(k), slope)
        linear = jax.tree.map(lambda k: jnp.zeros((6, *k.shape), k.dtype), slope)
        first = jax.tree.map(lambda k: dt * explicit[0, 0] * k, slope)
        rows = (
            np.arange(1, 9, dtype=np.uint32),
            explicit[:-1].sum(1),
            explicit[1:],
            couplings[1:, 1:7],
        )
        slopes = jax.lax.scan(stage, (slopes, linear, first), rows)[0][0]
        y1 = jax.tree.map(jnp.add, y0, _sum(dt * explicit[-2], slopes))
        powers = (_sum(dt * column, slopes) for column in _PATH.T)
        path = {"coefficients": jax.tree.map(lambda *terms: jnp.stack(terms), y0, *powers)}
        last = jax.tree.map(lambda k: k[-1], slopes)
        return y1, weighted(dt * _ERROR, slopes), path, last, diffrax.RESULTS.successful
