"""Two Runge–Kutta methods, whose stages are one plain scan.

That compiles the drift once, and can be differentiated in both modes.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxbin.core.checks import float_dtype
from jaxbin.numerics.loops import Loop
from jaxbin.numerics.ode import (
    Method,
    Run,
    Step,
    empty_records,
    integrate,
    lengthened,
    save_at,
    start_run,
)
from jaxbin.numerics.vectors import put, weighted

SMALL_STEPS = 1_000_000

_TSIT5 = diffrax.Tsit5.tableau
_TSIT5_ROWS = np.array([np.pad(row, (0, 7 - len(row))) for row in (*_TSIT5.a_lower, _TSIT5.b_sol)])

# Hairer and Wanner's L-stable method of order 4, with γ on the diagonal.
_GAMMA = 1 / 4
_SDIRK_ROWS = np.array(
    [
        [0, 0, 0, 0, 0],
        [1 / 2, 0, 0, 0, 0],
        [17 / 50, -1 / 25, 0, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, 0, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, _GAMMA],
    ]
)
_SDIRK_ERROR = _SDIRK_ROWS[-1] - np.array([59 / 48, -17 / 96, 225 / 32, -85 / 12, 0])


def _stages(
    slope: Callable[[Array, PyTree], PyTree], rows: np.ndarray, y0: PyTree, first: PyTree, dt: Array
) -> tuple[PyTree, PyTree]:
    """The slopes of all stages, and the new state, whose weights are the last of the `rows`.

    The `first` slope is known, or a filler.
    """
    rows, count = rows.astype(float_dtype()), rows.shape[1]

    # Each round ends with the next one's state. XLA would copy all slopes if it began with its own.
    def stage(carry: Any, row: Any) -> tuple[Any, None]:
        index, share, weights = row
        slopes = jax.tree.map(lambda k, new: put(k, index, new), carry[0], slope(share, carry[1]))
        return (slopes, weighted(weights, slopes, y0)), None

    slopes = jax.tree.map(lambda k: jnp.broadcast_to(k, (count, *k.shape)), first)
    y = jax.tree.map(lambda y, k: y + dt * rows[0, 0] * k, y0, first)
    table = np.arange(count, dtype=np.uint32)[1 - len(rows) :], rows[:-1].sum(1), dt * rows[1:]
    return jax.lax.scan(stage, (slopes, y), table)[0]


def tsit5(drift: Callable[[Array, PyTree], PyTree]) -> Method:
    """Tsitouras' explicit method of order 5, with diffrax's tableau and interpolation."""

    def step(t: Array, y: PyTree, slope: PyTree, dt: Array) -> Step:
        slopes, y1 = _stages(lambda c, y: drift(t + c * dt, y), _TSIT5_ROWS, y, slope, dt)
        error = weighted(dt * _TSIT5.b_error, slopes)

        def path(share: Array) -> PyTree:
            zero = jnp.zeros(7)
            basis = diffrax.Tsit5.interpolation_cls(t0=0.0, t1=1.0, y0=zero, y1=zero, k=jnp.eye(7))
            return weighted(dt * basis.evaluate(share), slopes, y)

        return Step(y1, error, jax.tree.map(lambda k: k[-1], slopes), path)

    return step


def sdirk(slope: Callable[[Array, PyTree, Array], PyTree]) -> Method:
    """An implicit method for equations that can solve their own stages. It does not interpolate.

    `slope(t, base, h)` returns the k with k = drift(t, base + h·k).
    """

    def step(t: Array, y: PyTree, _: None, dt: Array) -> Step:
        dt = lengthened(dt)
        slopes, y1 = _stages(
            lambda c, y: slope(t + (c + _GAMMA) * dt, y, _GAMMA * dt), _SDIRK_ROWS, y, y, dt
        )
        return Step(y1, weighted(dt * _SDIRK_ERROR, slopes))

    return step


def solve_small(
    drift: Callable[[PyTree], PyTree],
    y: PyTree,
    ts: Array,
    observe: Callable[[Array, PyTree], PyTree],
    error: Callable[[PyTree, PyTree, PyTree], Array],
    first: Any,
    longest: Any,
    loop: Loop,
) -> Run:
    """A whole run of Tsit5 for a few equations, with `observe(t, y)` at `ts` as its records."""
    records = empty_records(len(ts), observe, ts[0], y)
    run = start_run(y, first, explicit=True, longest=longest, records=records)
    method, save = tsit5(lambda t, y: drift(y)), save_at(ts, len(ts), observe, loop)
    return integrate(run, method, error, ts[-1], max_steps=SMALL_STEPS, loop=loop, save=save)
