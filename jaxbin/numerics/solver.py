"""What our solvers for diffrax have in common."""

import diffrax
import jax
from jaxtyping import ArrayLike, PyTree

from jaxbin.numerics.control import Scalar
from jaxbin.numerics.integration import nonzero

# The new state, its error, the values for the interpolation, the solver's state, and a result.
StepResult = tuple[PyTree, PyTree, dict[str, PyTree], PyTree, PyTree]


class Solver(diffrax.AbstractSolver):
    """A solver of one term."""

    def func(self, terms: diffrax.AbstractTerm, t0: ArrayLike, y0: PyTree, args: object) -> PyTree:
        return terms.vf(t0, y0, args)  # type: ignore[arg-type]


class Polynomial(diffrax.AbstractLocalInterpolation):
    """A step's path as a polynomial in the share of the step. The constant term comes first."""

    t0: Scalar  # type: ignore[misc]
    t1: Scalar  # type: ignore[misc]
    coefficients: PyTree

    def evaluate(self, t0: Scalar, t1: Scalar | None = None, left: bool = True) -> PyTree:  # type: ignore[override]
        if t1 is not None:
            return jax.tree.map(jax.numpy.subtract, self.evaluate(t1), self.evaluate(t0))
        share = (t0 - self.t0) / nonzero(self.t1 - self.t0)

        def by_horner(terms: jax.Array) -> jax.Array:
            value = terms[-1]
            for power in reversed(range(len(terms) - 1)):
                value = terms[power] + share * value
            return value

        return jax.tree.map(by_horner, self.coefficients)
