"""Hairer and Wanner's L-stable method of order 4, for equations that can solve their own stages."""

from typing import ClassVar, Protocol

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxbin.core.checks import float_dtype
from jaxbin.numerics.control import Scalar
from jaxbin.numerics.integration import lengthened
from jaxbin.numerics.solver import Solver, StepResult
from jaxbin.numerics.vectors import put, weighted

_GAMMA = 1 / 4  # on the diagonal
# The weights of the slopes in the base of each stage, and last in the new state.
_ROWS = np.array(
    [
        [0, 0, 0, 0, 0],
        [1 / 2, 0, 0, 0, 0],
        [17 / 50, -1 / 25, 0, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, 0, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, _GAMMA],
    ]
)
_ERROR = _ROWS[-1] - np.array([59 / 48, -17 / 96, 225 / 32, -85 / 12, 0])


class SolvesStages(Protocol):
    def implicit_slope(self, t: Scalar, base: PyTree, h: Scalar, differentiable: bool) -> PyTree:
        """The k with k = drift(t, base + h·k)."""


class Sdirk(Solver):
    """Unlike diffrax's own implicit solvers, it needs no iteration, and forms no matrix."""

    differentiable: bool
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: PyTree) -> int:
        return 4

    def init(self, terms: PyTree, t0: Scalar, t1: Scalar, y0: PyTree, args: object) -> None:  # type: ignore[override]
        return None

    def step(  # type: ignore[override]
        self,
        terms: PyTree,
        t0: Scalar,
        t1: Scalar,
        y0: PyTree,
        args: SolvesStages,
        solver_state: None,
        made_jump: bool,
    ) -> StepResult:
        rows, dt = _ROWS.astype(float_dtype()), lengthened(t1 - t0)

        # Each round ends with the next one's base. XLA would copy all slopes if it began with it.
        def stage(carry: PyTree, row: PyTree) -> tuple[PyTree, None]:
            (slopes, base), (index, share, weights) = carry, row
            new = args.implicit_slope(t0 + share * dt, base, _GAMMA * dt, self.differentiable)
            slopes = jax.tree.map(lambda k, new: put(k, index, new), slopes, new)
            return (slopes, weighted(weights, slopes, y0)), None

        slopes = jax.tree.map(lambda y: jnp.zeros((5, *y.shape), y.dtype), y0)
        table = np.arange(5, dtype=np.uint32), rows[:-1].sum(1) + _GAMMA, dt * rows[1:]
        slopes, y1 = jax.lax.scan(stage, (slopes, y0), table)[0]
        error = weighted(dt * _ERROR, slopes)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
