"""Implicit Euler steps by one round of Newton's method, for when only the end of a path matters.

It has no inner stages, so it evaluates the field only at states that have been made tidy. That
suits a field with kinks where an entry turns negative, and entries that tend to zero.
"""

from typing import ClassVar, Protocol

import diffrax
import jax
from jaxtyping import Array, PyTree

from jaxbin.numerics.averages import ratio
from jaxbin.numerics.control import Scalar
from jaxbin.numerics.integration import lengthened
from jaxbin.numerics.rosenbrock import Linearisable
from jaxbin.numerics.solver import Solver, StepResult


class Tidy(Linearisable, Protocol):
    def tidy(self, y: Array) -> Array:
        """The nearest state that is allowed."""


class NewtonEuler(Solver):
    """The solver. Its estimate of the error is the second round of Newton's method."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: PyTree) -> int:
        return 1

    def init(self, terms: PyTree, t0: Scalar, t1: Scalar, y0: Array, args: object) -> None:  # type: ignore[override]
        return None

    def step(  # type: ignore[override]
        self,
        terms: PyTree,
        t0: Scalar,
        t1: Scalar,
        y0: Array,
        args: Tidy,
        solver_state: None,
        made_jump: bool,
    ) -> StepResult:
        start, shift = args.linearise(y0), 1 / lengthened(t1 - t0)
        solve = start.factoriser(anchored=False)[0](shift).solve

        def improve(y: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            better = args.tidy(y + (change := solve(start.field(y, ratio) - shift * (y - y0))))
            return better, (better, change)

        (y1, _), (_, error) = jax.lax.scan(improve, y0, length=2)[1]
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
