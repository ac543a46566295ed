"""Rodas5P: a linearly implicit, L-stable step of order 5 that needs one factorisation.

The coefficients are those of G. Steinebach's method (2023).
"""

from typing import ClassVar, Protocol

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxbin.core.checks import float_dtype
from jaxbin.numerics.averages import ratio
from jaxbin.numerics.control import Scalar
from jaxbin.numerics.integration import lengthened
from jaxbin.numerics.linearised import Linearised
from jaxbin.numerics.solver import Polynomial, Solver, StepResult
from jaxbin.numerics.vectors import put, weighted


def _table(*rows: list[float]) -> np.ndarray:
    return np.array([np.pad(np.array(row, float), (0, 8 - len(row))) for row in rows])


# fmt: off
_GAMMA = 0.21193756319429014
_SHARED = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
           0.030198172008377946]
_POSITIONS = _table(
    [],
    [3.0],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    _SHARED,
    [*_SHARED, 1.0],
    [*_SHARED, 1.0, 1.0],
)
_COUPLINGS = _table(
    [],
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471],
    [30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662],
    [37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627],
)
_WEIGHTS = np.array([*_SHARED, 1.0, 1.0, 1.0])
_BULGES = _table(
    [25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493],
    [-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372],
    [11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722],
)
# fmt: on
# A share s of the way, the state has changed by s·(change + (1 − s)·(b₀ + s·b₁ + s²·b₂)).
_PATH = np.diff([0 * _WEIGHTS, *_BULGES, 0 * _WEIGHTS], axis=0) + np.eye(4, 1) * _WEIGHTS
# Nothing depends on an integral, so its stages need no solve: this takes their slopes to them.
_INTEGRAL_STAGES = np.linalg.inv(np.eye(8) / _GAMMA - _COUPLINGS)


class Linearisable(Protocol):
    """Its state is an array x, or a pair of x and the integral of a function of x."""

    def linearise(self, x: Array) -> Linearised:
        """The drift and its Jacobian at x. Neither may depend on time."""

    def integrand(self, x: Array) -> Array:
        """That function, if the state is a pair."""


class Rodas5P(Solver):
    """The solver. Its linear solves carry derivatives only if it is `differentiable`."""

    differentiable: bool = True
    anchored: bool = False
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = Polynomial

    def order(self, terms: PyTree) -> int:
        return 5

    def init(self, terms: PyTree, t0: Scalar, t1: Scalar, y0: Array, args: object) -> None:  # type: ignore[override]
        return None

    def step(  # type: ignore[override]
        self,
        terms: PyTree,
        t0: Scalar,
        t1: Scalar,
        y0: Array | tuple[Array, Array],
        args: Linearisable,
        solver_state: None,
        made_jump: bool,
    ) -> StepResult:
        x0, integral = y0 if isinstance(y0, tuple) else (y0, None)
        start, dt = args.linearise(x0), lengthened(t1 - t0)
        along = None if integral is None else jax.linearize(args.integrand, x0)[1]
        shift = 1 / (_GAMMA * dt)
        solver = rough = start.factoriser(self.anchored)[0](jax.lax.stop_gradient(shift))
        if self.differentiable:
            solver = start.differentiable(solver, shift)

        def stage(carry: PyTree, row: PyTree) -> tuple[PyTree, Array | None]:
            (increments, lost), (index, (positions, couplings)) = carry, row
            x = weighted(positions, increments, x0)
            slope = start.field(x, ratio)
            wanted = slope + weighted(couplings / dt, increments)
            increment = solver.solve(wanted)
            if start.empty is not None:
                # Pivoting spreads rounding into these entries. What truly enters them is an error.
                increment -= jax.lax.stop_gradient(jnp.where(start.empty, increment, 0.0))
                lost += jax.lax.stop_gradient(jnp.where(start.empty, dt * jnp.abs(slope), 0.0))
                if start.refined:
                    left = wanted - shift * increment - start.apply(increment)
                    correction = rough.solve(jax.lax.stop_gradient(left))
                    increment += jnp.where(start.empty, 0.0, correction)
            integrand = None if along is None else args.integrand(x) + along(increment)
            return (put(increments, index, increment), lost), integrand

        rows = (np.arange(8), np.stack([_POSITIONS, _COUPLINGS], 1).astype(float_dtype()))
        nothing = (jnp.zeros((8, *x0.shape)), 0.0 if start.empty is None else jnp.zeros_like(x0))
        (increments, lost), integrands = jax.lax.scan(stage, nothing, rows)
        stages: PyTree = increments
        error: PyTree = increments[-1] + lost
        if integrands is not None:
            added = dt * jnp.tensordot(_INTEGRAL_STAGES.astype(float_dtype()), integrands, 1)
            stages, error = (increments, added), (error, added[-1])
        powers = (weighted(row, stages) for row in _PATH)
        path = {"coefficients": jax.tree.map(lambda *terms: jnp.stack(terms), y0, *powers)}
        y1 = weighted(_WEIGHTS, stages, y0)
        return y1, error, path, None, diffrax.RESULTS.successful
