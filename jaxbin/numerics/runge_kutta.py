"""Two Runge–Kutta methods for diffrax, whose stages are one plain scan.

That compiles the drift once, and can be differentiated in both modes.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxbin.core.checks import float_dtype
from jaxbin.numerics.vectors import weighted

_TSIT5 = diffrax.Tsit5.tableau
_TSIT5_ROWS = np.array([np.pad(row, (0, 7 - len(row))) for row in _TSIT5.a_lower])

# Hairer and Wanner's L-stable method of order 4, with γ on the diagonal.
_GAMMA = 1 / 4
_SDIRK_ROWS = np.array(
    [
        [0, 0, 0, 0, 0],
        [1 / 2, 0, 0, 0, 0],
        [17 / 50, -1 / 25, 0, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, 0, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 0],
    ]
)
_SDIRK_WEIGHTS = _SDIRK_ROWS[-1] + _GAMMA * np.eye(5)[-1]
_SDIRK_ERROR = _SDIRK_WEIGHTS - np.array([59 / 48, -17 / 96, 225 / 32, -85 / 12, 0])


def _stages(
    slope: Callable[[Array, PyTree], PyTree], rows: np.ndarray, y0: PyTree, first: PyTree, dt: Array
) -> tuple[PyTree, PyTree]:
    """The increments dt·slope of all stages, and the last slope. `first` is known, or a filler."""
    count = rows.shape[1]

    def stage(carry: Any, row: Any) -> tuple[Any, None]:
        index, weights = row
        new = slope(weights.sum(), weighted(weights, carry[0], y0))
        return (jax.tree.map(lambda k, new: k.at[index].set(dt * new), carry[0], new), new), None

    increments = jax.tree.map(lambda k: jnp.broadcast_to(dt * k, (count, *k.shape)), first)
    table = np.arange(count - len(rows), count), rows.astype(float_dtype())
    return jax.lax.scan(stage, (increments, first), table)[0]


class Tsit5(diffrax.AbstractAdaptiveSolver):
    """Tsitouras' explicit method of order 5, from diffrax's tableau."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.Tsit5.interpolation_cls

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        dt = t1 - t0
        increments, last = _stages(
            lambda c, y: terms.vf(t0 + c * dt, y, args), _TSIT5_ROWS, y0, solver_state, dt
        )
        y1, error = weighted(_TSIT5.b_sol, increments, y0), weighted(_TSIT5.b_error, increments)
        return y1, error, {"y0": y0, "y1": y1, "k": increments}, last, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)


class Sdirk(diffrax.AbstractAdaptiveSolver):
    """An implicit method for equations that can solve their own stages. Save only at the end.

    `slope(t, base, h)` returns the k with k = drift(t, base + h·k).
    """

    slope: Callable[[Array, PyTree, Array], PyTree] = eqx.field(static=True)
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        dt = nonzero_step(t0, t1)
        increments, _ = _stages(
            lambda c, y: self.slope(t0 + (c + _GAMMA) * dt, y, _GAMMA * dt), _SDIRK_ROWS, y0, y0, dt
        )
        y1, error = weighted(_SDIRK_WEIGHTS, increments, y0), weighted(_SDIRK_ERROR, increments)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)


def nonzero_step(t0: Array, t1: Array) -> Array:
    """t1 − t0. Finished members of a batch take empty steps, which must not divide by zero."""
    return jnp.where(t1 > t0, t1 - t0, 1e-9)
