"""Van Kampen's expansion along the mean path, by the dense covariance or by the adjoint."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbin.analysis import adjoint
from jaxbin.analysis.equations import matrix_of
from jaxbin.analysis.path import Path, mean_path
from jaxbin.analysis.spread import Fluctuations
from jaxbin.analysis.start import Initial, Start, as_origin, begin, held_state, hold
from jaxbin.analysis.stepping import (
    StepLimits,
    Times,
    mean_error,
    padded_times,
    range_status,
    start_mean,
    without_rounding,
)
from jaxbin.analysis.switching import through_periods
from jaxbin.closures.periods import Periods
from jaxbin.closures.problem import Problem
from jaxbin.closures.seeding import Counted
from jaxbin.closures.system import System
from jaxbin.core.compilation import compiled, compiled_quickly, in_slices, on_host
from jaxbin.core.status import first_failure
from jaxbin.numerics.loops import Loop, loop_for
from jaxbin.numerics.ode import Run, empty_records, integrate, save_at, start_run
from jaxbin.numerics.runge_kutta import tsit5


class _Expansion(NamedTuple):
    """At each time, for the density and the active links: the two orders after the mean."""

    variances: Float[Array, "times 2"]
    shifts: Float[Array, "times 2"] | None = None
    covariance: Array | None = None
    autocovariance: Array | None = None


def transient(
    problem: Problem,
    ts: Array,
    initial: Initial,
    limits: StepLimits,
    *,
    implicit: bool,
    counted: Counted | None,
    corrections: bool,
    covariance: bool,
    autocovariance: bool,
) -> Fluctuations:
    """Fluctuations at the times ts. A start from a state is taken as exact: C(0) = 0."""
    times = padded_times(ts, problem, max(problem.variable_count ** (1 + covariance), 1000))
    # With the autocovariance a padded time costs as much as a real one, so do not pad.
    if autocovariance:
        times = Times(ts, np.int32(len(ts)))

    def set_up(packed: bool) -> tuple[Problem, System, Periods | None, Start, Any, Loop]:
        chosen = problem.laid_out(packed=packed)
        system, periods = chosen.in_time()
        start = begin(system, as_origin(initial, chosen))
        seeding = counted and (start.seeds, counted)
        loop = loop_for((system, start, periods, ts, limits), limits.max_steps)
        return chosen, system, periods, start, seeding, loop

    status: Any = np.int32(0)
    dense, between, cheap = corrections or covariance, None, not problem.solves_are_costly
    if autocovariance or not dense:
        chosen, system, periods, start, seeding, loop = set_up(packed=implicit or cheap)
        path, history, status = mean_path(
            system, start, periods, ts[-1], limits, loop, implicit or cheap
        )
        options: Any = {"implicit": implicit, "between_times": autocovariance, "loop": loop}
        status = first_failure(on_host(start.status), status)
        variances, between, status = adjoint.variances(
            system, path, history, seeding, times, limits, status, **options
        )
        xs, found = _along(path, times.ts), _Expansion(variances, autocovariance=between)
    if dense:
        chosen, system, periods, start, seeding, loop = set_up(packed=False)

        def advance(run: Run, system: System, start: Start, span: Any, limits: StepLimits) -> Run:
            arguments = (system, start, times.since(span[0]), span[1] - span[0], limits)
            work = system.work * start.x.size
            return in_slices(
                "covariance", work, _dense, run, *arguments, keep=covariance, loop=loop
            )

        run = _start_dense(system, start, seeding, count=len(times.ts), keep=covariance)
        run, _, history = through_periods(
            advance, run, system, start, periods, ts[-1], limits, implicit=False, inputs=ts
        )
        xs, found = run.records[0], run.records[1]._replace(autocovariance=between)
        status = first_failure(*on_host((run.status, status)))
    stuck = None if history is None else times.ts <= history.stuck_until()
    x, *series, status = on_host(_finish(system, start, stuck, times, xs, found, status))
    observed, shares, by_group, found = jax.tree.map(lambda values: values[: len(ts)], series)
    return Fluctuations(
        ts=ts,
        density=observed[:, 0],
        susceptibility=found.variances[:, 0],
        _density_correction=found.shifts[:, 0] if corrections else None,
        active_links=observed[:, 1],
        active_links_variance=found.variances[:, 1],
        _active_links_correction=found.shifts[:, 1] if corrections else None,
        state=chosen.state(x),
        status=status,
        closure=problem.closure.name,
        _covariance=chosen.matrix(found.covariance) if covariance else None,
        _autocovariance=found.autocovariance,
        **problem.result_fields(shares, by_group),
    )


@compiled_quickly
def _along(path: Path, ts: Array) -> Array:
    return jax.lax.map(path.at, ts)


@compiled_quickly
def _finish(
    system: System,
    start: Start,
    stuck: Array | None,
    times: Times,
    xs: Array,
    found: _Expansion,
    status: Array,
) -> tuple[Array, Array, Array, Array | None, _Expansion, Array]:
    """Assemble the results. With a schedule, `stuck` marks the times before anything can move."""

    def held(stuck: Array | None, t: Array, x: Array, found: _Expansion) -> Any:
        now = start if stuck is None else start._replace(stuck=stuck)
        found = jax.tree.map(lambda quantity: hold(now, system.minority(x), quantity, 0.0), found)
        return held_state(system, now, x, t == 0), found

    xs, found = jax.vmap(held)(stuck, times.ts, xs, found)
    observed = jax.vmap(system.observe)(xs)
    status = first_failure(start.status, status, range_status(observed))
    shares, by_group = jax.vmap(system.shares)(xs), jax.vmap(system.by_group)(xs)
    return xs[times.count - 1], observed, shares, by_group, found, status


def _expand(function: Callable, x: Array, c: Array, b: Array) -> tuple[Array, Array]:
    """The function's slopes along the columns of C, and the shift of its mean."""

    def along(v: Array, y: Array = x) -> Array:
        return jax.jvp(function, (y,), (v,))[1]

    def column(v: Array, e: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda y: along(v, y), (x,), (e,))

    slopes, curvatures = jax.vmap(column)(*(m.reshape(-1, *x.shape) for m in (c, jnp.eye(x.size))))
    return slopes.reshape(x.size, -1), along(b) + curvatures.sum(0) / 2


def _recorder(system: System, keep: bool) -> Callable:
    def record(t: Any, y: tuple[Array, Array, Array]) -> tuple[Array, _Expansion]:
        slopes, shifts = _expand(system.observe, *y)
        gradients = jax.jacrev(system.observe)(y[0]).reshape(2, -1)
        return y[0], _Expansion((gradients * slopes.T).sum(1), shifts, y[1] if keep else None)

    return record


@compiled_quickly
def _start_dense(system: System, start: Start, seeding: Any, *, count: int, keep: bool) -> Run:
    c = jnp.zeros((start.x.size,) * 2)
    if seeding is not None:
        c = matrix_of(system.seeding_noise(*seeding).apply, system)
    y = (start.x, (c + c.T) / 2, jnp.zeros_like(start.x))
    mean = start_mean(system, start, False, None)
    return start_run(
        y,
        mean.dt,
        explicit=True,
        longest=mean.longest / 2,
        growth=mean.growth,
        records=empty_records(count, _recorder(system, keep), 0.0, y),
        skip=~mean.running,
    )


@compiled
def _dense(
    run: Run,
    until: Any,
    system: System,
    start: Start,
    times: Times,
    end: Array,
    limits: StepLimits,
    *,
    keep: bool,
    loop: Loop,
) -> Run:
    """Integrate dC/dt = J C + C Jᵀ + G and db/dt = J b + ½ tr(C·Hessian Φ) beside the mean."""
    unit = jnp.eye(start.x.size).reshape(-1, *start.x.shape)
    of_mean, floor = mean_error(system, start, limits.tolerance, False), system.minority(start.x)

    def drift(t: Array, y: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        slopes, shift = _expand(system.drift, *y)
        noise = jax.vmap(system.noise(y[0]).apply)(unit).reshape(slopes.shape)
        return system.drift(y[0]), slopes + slopes.T + (noise + noise.T) / 2, shift

    def error(y0: Any, y1: Any, estimate: Any) -> Array:
        scale = limits.tolerance * jnp.maximum(jnp.abs(y1[1]).sum(), floor)
        return jnp.maximum(of_mean(y0[0], y1[0], estimate[0]), jnp.abs(estimate[1]).sum() / scale)

    return integrate(
        run,
        tsit5(drift),
        error,
        end,
        max_steps=limits.max_steps,
        until=until,
        loop=loop,
        save=save_at(*times, _recorder(system, keep), loop),
        tidy=lambda y: (without_rounding(system, start, system.completed(y[0])), *y[1:]),
    )
