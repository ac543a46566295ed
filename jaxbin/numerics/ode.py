"""Adaptive integration that can pause, with the caller's own measure of error.

diffrax's driver cannot pause, and its run-time checks call the host, which keeps a program out of
JAX's persistent cache. docs/performance.md compares the speed of the two.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxbin.core.status import Status, failure, first_failure
from jaxbin.numerics.loops import Loop

_ORDER = 5


class Step(NamedTuple):
    """The new state and its error estimate. `path(s)` is the state a share s of the way there."""

    y: PyTree
    error: PyTree
    slope: PyTree = None
    path: Any = None
    coefficients: Any = None


# (t, y, the slope that the last step ended with, dt) ↦ step
Method = Callable[[Array, PyTree, PyTree, Array], Step]
# (the run before a step, the time after it or −∞ if it was rejected, the step) ↦ saved, records
Save = Callable[["Run", Array, Step], tuple[Array, PyTree]]


class Run(NamedTuple):
    """An integration so far. The next step is `dt`, and `saved` of the `records` are filled."""

    t: Array
    y: PyTree
    slope: PyTree
    dt: Array
    longest: Array
    growth: Array
    last_error: Array
    steps: Array
    saved: Array
    records: PyTree
    running: Array
    status: Array

    @property
    def work(self) -> int:
        """The size of the state."""
        return sum(leaf.size for leaf in jax.tree.leaves(self.y))


def start_run(
    y: PyTree,
    dt: Any,
    *,
    explicit: bool,
    longest: Any = jnp.inf,
    growth: Any = 10.0,
    records: PyTree = None,
    skip: Any = False,
) -> Run:
    """A run from y at time 0. Only an `explicit` method hands its slope from step to step."""
    t, dt, longest, growth, error = (
        jax.lax.stop_gradient(jnp.asarray(v, jnp.result_type(float)))
        for v in (0, dt, longest, growth, 1)
    )
    slope, zero = jax.tree.map(jnp.zeros_like, y) if explicit else None, jnp.int32(0)
    going = jnp.logical_not(skip)
    return Run(t, y, slope, dt, longest, growth, error, zero, zero, records, going, zero)


def integrate(
    run: Run,
    method: Method,
    error: Callable[[PyTree, PyTree, PyTree], Array],
    end: Any,
    *,
    max_steps: Any,
    until: Any = None,
    loop: Loop,
    save: Save | None = None,
    tidy: Callable[[PyTree], PyTree] = lambda y: y,
    at_rest: Callable[[PyTree], Array] | None = None,
) -> Run:
    """Go on to the time `end`, or one step past a state that is `at_rest`; pause at step `until`.

    A step is kept if `error(y0, y1, estimate)` is at most 1, and its state is then made `tidy`.
    """
    explicit, stop = run.slope is not None, jax.lax.stop_gradient

    def advance(run: Run) -> Run:
        # An explicit run finds its first slope in an empty step, so that the drift compiles once.
        empty = explicit & (run.steps == 0)
        dt = jnp.where(empty, 0.0, run.dt)
        last = ~empty & (run.t + dt >= end)
        dt = jnp.where(last, end - run.t, dt)
        step = method(run.t, run.y, run.slope, dt)
        size = stop(error(run.y, step.y, step.error))
        size = jnp.where(empty, 0.0, jnp.where(jnp.isnan(size), jnp.inf, size))
        keep, t = size <= 1, jnp.where(last, end, run.t + dt)
        # The last error damps the oscillation of explicit steps at their limit of stability.
        factor = 0.9 * size ** (-1 / _ORDER) * (run.last_error**0.04 if explicit else 1)
        dt = jnp.minimum(stop(dt) * jnp.clip(factor, 0.2, run.growth), run.longest)
        saved, records = (
            save(run, jnp.where(keep, t, -jnp.inf), step) if save else (run.saved, None)
        )
        t, y, slope, last_error = jax.tree.map(
            lambda new, old: jnp.where(keep, new, old),
            (stop(t), tidy(step.y), step.slope, jnp.where(empty, 1.0, jnp.maximum(size, 1e-4))),
            (run.t, run.y, run.slope, run.last_error),
        )
        dt = jnp.where(empty | (keep & last), run.dt, dt)
        finished = at_rest(stop(run.y)) if at_rest else keep & last
        status = first_failure(
            failure(~finished & (run.steps + 1 - explicit >= max_steps), Status.MAX_STEPS),
            failure(~finished & ~(dt > 0 if at_rest else t + dt > t), Status.DIVERGED),
        )
        running, limits = ~finished & (status == 0), (run.longest, run.growth)
        return Run(
            t, y, slope, dt, *limits, last_error, run.steps + 1, saved, records, running, status
        )

    def going(run: Run) -> Array:
        return run.running if until is None else run.running & (run.steps < until)

    buffers = (lambda run: run.records) if save else None
    return loop(going, advance, run, buffers)


def empty_records(count: int, observe: Callable[..., PyTree], *arguments: Any) -> PyTree:
    """Room for `count` results of `observe(*arguments)`."""
    shapes = jax.eval_shape(observe, *arguments)
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), shapes)


def save_at(ts: Array, count: Any, observe: Callable[[Array, PyTree], PyTree], loop: Loop) -> Save:
    """Record `observe(t, y)` at the first `count` of the times."""

    def save(run: Run, t: Array, step: Step) -> tuple[Array, PyTree]:
        def due(carry: Any) -> Array:
            return (carry[0] < count) & (ts[jnp.minimum(carry[0], len(ts) - 1)] <= t)

        def record(carry: Any) -> Any:
            index, records = carry
            values = observe(ts[index], step.path((ts[index] - run.t) / nonzero(t - run.t)))
            return index + 1, jax.tree.map(lambda v, r: r.at[index].set(v), values, records)

        inner = loop._replace(max_steps=len(ts), checkpoints=len(ts))
        return inner(due, record, (run.saved, run.records), lambda carry: carry[1])

    return save


def nonzero(dt: Array) -> Array:
    """dt. Finished members of a batch take empty steps, which must not divide by zero."""
    return jnp.where(dt > 0, dt, 1e-30 if dt.dtype == "float64" else 1e-9)


def lengthened(dt: Array) -> Array:
    """`nonzero` for a step that keeps its derivative in dt, as between two switches at one time."""
    return dt + jax.lax.stop_gradient(nonzero(dt) - dt)
