"""Variances in time with no matrix.

The gradient v of an observable at time t goes back to time 0 by dv/ds = Jᵀv, and its variance is
v(0)·C(0)·v(0) + ∫ v·G·v ds. The mean path is stored from implicit steps, which are few however
stiff it is, unless their linear solves are dear. A few times travel together, and share the work
that depends on the path alone.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbin.analysis.start import Start
from jaxbin.analysis.stepping import Limits, Times, follow_mean, local_solver, start_mean
from jaxbin.closures.noise import Noise
from jaxbin.closures.system import System, Variables
from jaxbin.core.checks import numpy_for
from jaxbin.core.compilation import compiled, compiled_quickly, in_slices, on_host, scan
from jaxbin.core.status import Status, first_failure
from jaxbin.numerics.imex import imex
from jaxbin.numerics.loops import Loop
from jaxbin.numerics.ode import Run, Step, empty_records, integrate, nonzero, start_run
from jaxbin.numerics.rosenbrock import along, through
from jaxbin.numerics.runge_kutta import sdirk, tsit5
from jaxbin.numerics.vectors import each

_TOGETHER = 4
_SMALL_PATH = 10**6


class Path(NamedTuple):
    """When each step begins and ends, and its polynomial. `used` of the steps are real."""

    spans: Float[Array, "steps 2"]
    coefficients: Array
    used: Array

    def at(self, t: Array) -> Variables:
        """The state at time t."""
        index = ((self.spans[:, 1] < t) & (jnp.arange(len(self.spans)) < self.used - 1)).sum()
        begins, ends = self.spans[index]
        return along(self.coefficients[index], (t - begins) / nonzero(ends - begins))


def stored_steps(max_steps: int) -> int:
    """How many steps of the mean path there is room for."""
    return max(800, int(max_steps) // 250)


def mean_path(
    system: System, start: Start, end: Any, limits: Limits, loop: Loop, implicit: bool
) -> tuple[Path, Any]:
    """The path up to the time `end`, and a status."""
    most = stored_steps(limits.max_steps)
    # Most paths are short, and room for a long one can take longer to clear than they do to solve.
    thrifty = not loop.differentiable and system.work * most > _SMALL_PATH
    for room in (most // 8, most)[not thrifty :]:
        arguments = (system, start, end, limits._replace(max_steps=np.int32(room)))
        run = _start_path(system, start, room=room, implicit=implicit)
        run = in_slices(
            "mean", 10 * system.work, _follow_path, run, *arguments, implicit=implicit, loop=loop
        )
        if thrifty and run.status != Status.MAX_STEPS:
            break
    spans, coefficients = run.records
    return Path(spans, coefficients, run.saved), on_host(run.status)


@compiled_quickly
def _start_path(system: System, start: Start, *, room: int, implicit: bool) -> Run:
    records = empty_records(room, lambda x: (jnp.zeros(2), jnp.stack([x] * 5)), start.x)
    return start_mean(system, start, implicit, records)


@compiled
def _follow_path(
    run: Run,
    until: Any,
    system: System,
    start: Start,
    end: Any,
    limits: Limits,
    *,
    implicit: bool,
    loop: Loop,
) -> Run:
    def save(run: Run, t: Array, step: Step) -> Any:
        # A rejected step is written too, and then written over.
        quartic = through(step.path) if step.coefficients is None else step.coefficients
        values = (jnp.stack([run.t, jnp.maximum(t, run.t)]), quartic)
        records = jax.tree.map(lambda v, r: r.at[run.saved].set(v), values, run.records)
        return run.saved + (t >= 0), records

    return follow_mean(run, system, start, end, limits, implicit, until=until, loop=loop, save=save)


def variances(
    system: System,
    path: Path,
    seeding: Any,
    times: Times,
    limits: Limits,
    status: Any,
    *,
    implicit: bool,
    between_times: bool,
    loop: Loop,
) -> tuple[Array, Array | None, Any]:
    """The variances of density and active links, the density's autocovariance, and a status.

    `seeding` has the arguments of `System.seeding_noise`, or is None for an exact start.
    """
    size, count = len(times.ts), int(times.count)
    together = size if between_times else min(_TOGETHER, size)
    xp, slots = numpy_for(times), np.arange(count) % together
    late = times.ts[:count][::-1]
    # Each time is carried to the one before it, and the earliest of those together on to 0.
    early = xp.where(slots == together - 1, 0.0, xp.pad(late[1:], (0, 1))).astype(late.dtype)
    inputs, shape = (system, path, seeding, limits), path.coefficients.shape[2:]

    def interval(carry: Any, span: Any) -> Any:
        run = _start_back(carry, span, system, path, implicit=implicit)
        arguments = (system, path, (span[1], span[1] - span[2]), limits)
        work = 2 * together * system.work * (5 if implicit else 1)
        run = in_slices(
            "variances", work, _carry_back, run, *arguments, implicit=implicit, loop=loop
        )
        totals, status = _totals(system, run, seeding, carry[2])
        return (run.y, run.dt, status), totals if not between_times else None

    dtype = path.spans.dtype
    covectors = np.zeros((2 * together, *shape), dtype)
    sums = np.zeros((2 * together,) * (1 + between_times), dtype)
    carry = ((covectors, sums), np.zeros((), dtype), status)
    (y, _, status), totals = scan(interval, carry, (slots, late, early), inputs)
    order = np.maximum(count - 1 - np.arange(size), 0)
    if between_times:
        whole = on_host(_totals(system, start_run(y, 0, explicit=False), seeding, status)[0])
        between = whole[::2, ::2][order[:, None], order]
        return whole.diagonal().reshape(-1, 2)[order], between, status
    finished = np.minimum(order - order % together + together - 1, count - 1)
    return totals.reshape(count, together, 2)[finished, order % together], None, status


@compiled_quickly
def _start_back(carry: Any, span: Any, system: System, path: Path, *, implicit: bool) -> Run:
    """A run from the time `late`, whose gradients join at `slot`. Slot 0 starts afresh."""
    (y, dt, status), (slot, late, _) = carry, span
    covectors, sums = jax.tree.map(lambda values: jnp.where(slot == 0, 0.0, values), y)
    gradients = system.mask * jax.jacrev(system.observe)(path.at(late))
    covectors = jax.lax.dynamic_update_slice_in_dim(covectors, gradients, 2 * slot, 0)
    first = jnp.where(dt > 0, jnp.minimum(dt, 0.05 / system.rate_scale), 0.05 / system.rate_scale)
    return start_run(
        (covectors, sums), first, explicit=not (implicit and system.direct), skip=status != 0
    )


def _products(noise: Noise, covectors: Array, like: Array) -> Array:
    if like.ndim == 2:
        return noise.products(covectors)
    return each(noise.variance, covectors, noise.work)


@compiled_quickly
def _totals(system: System, run: Run, seeding: Any, status: Any) -> tuple[Array, Array]:
    covectors, sums = run.y
    if seeding is not None:
        sums += _products(system.seeding_noise(*seeding), covectors, sums)
    return sums, first_failure(status, run.status)


@compiled
def _carry_back(
    run: Run,
    until: Any,
    system: System,
    path: Path,
    span: Any,
    limits: Limits,
    *,
    implicit: bool,
    loop: Loop,
) -> Run:
    """Advance the covectors and their products in the reversed time s."""
    late, duration = span

    def drift(s: Array, y: tuple[Array, Array]) -> tuple[Array, Array]:
        x = path.at(late - s)
        pull = jax.vjp(system.drift, x)[1]
        return jax.vmap(pull)(y[0])[0], _products(system.noise(x), *y)

    def implicit_slope(s: Array, y: tuple[Array, Array], dt: Array) -> tuple[Array, Array]:
        x = path.at(late - s)
        solver = system.linearise(x).solver(1 / dt, loop.differentiable)
        covectors = jax.vmap(solver.solve_transposed)(y[0] / dt)
        return (covectors - y[0]) / dt, _products(system.noise(x), covectors, y[1])

    def solver(s: Array, y: Any, dt: Array) -> Any:
        solve = local_solver(system, jax.lax.stop_gradient(path.at(late - s)), dt).solve_transposed
        return lambda r: (jax.vmap(solve)(r[0]), r[1])

    # Implicit steps need be right only where there are nodes. Explicit ones are unstable anywhere.
    present = jax.lax.stop_gradient(jnp.abs(path.at(late)) + jnp.abs(path.at(late - duration)))
    floor = system.minority(present)

    def size(v: Array) -> Array:
        return jnp.sqrt((present * v**2).sum() / floor) if implicit else jnp.abs(v).max()

    def error(y0: Any, y1: Any, estimate: Any) -> Array:
        carried = (jax.vmap(size)(estimate[0]) / jnp.maximum(jax.vmap(size)(y1[0]), 1.0)).max()
        summed = jnp.abs(estimate[1]).max() / jnp.maximum(y1[1].max(), floor)
        # The implicit method's estimate is of a lower order, and far larger than its error.
        return jnp.maximum(carried, summed) / ((100 if implicit else 10) * limits.tolerance)

    method = tsit5(drift)
    if implicit:
        method = sdirk(implicit_slope) if system.direct else imex(drift, solver)
    options = {"max_steps": limits.max_steps, "until": until, "loop": loop}
    return integrate(run, method, error, duration, **options)
