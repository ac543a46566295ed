"""Van Kampen's expansion along the mean path, by the dense covariance or by the adjoint."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbin.analysis.equations import matrix_of
from jaxbin.analysis.problem import compartment_count, variable_count
from jaxbin.analysis.spread import Fluctuations
from jaxbin.analysis.start import Start, begin, hold
from jaxbin.analysis.stepping import Settings, evolve, mean_stepping, range_status
from jaxbin.closures.dynamics import Dynamics, Problem, minority
from jaxbin.closures.noise import Noise, seeding_modes
from jaxbin.closures.state import State
from jaxbin.core.compilation import compiled
from jaxbin.core.result import blank_failed
from jaxbin.core.status import first_failure
from jaxbin.numerics.ode import Stepping, integrate
from jaxbin.numerics.runge_kutta import Sdirk


class _Expansion(NamedTuple):
    """The states at the output times and, for density and active links, the next two orders."""

    xs: Float[Array, "times 2 cells"]
    variances: Float[Array, "times 2"]
    status: Array
    shifts: Float[Array, "times 2"] | None = None
    covariance: Array | None = None
    autocovariance: Array | None = None


def stored_steps(max_steps: int) -> int:
    """How many implicit steps of the mean path the adjoint route has room for."""
    return max(800, max_steps // 250)


def seeding_noise(dynamics: Dynamics, start: Start, exact_count: bool) -> Noise:
    """The covariance C(0) that random seeding leaves."""
    phi = dynamics.seeded(start.shares, dynamics.compartments)
    return dynamics.as_noise(seeding_modes(dynamics.compartments, phi, start.shares, exact_count))


def _work(problem: Problem, ts: Array, *arguments: Any) -> float:
    """Columns that are carried along cost far less each than a state of their own."""
    corrections, covariance = arguments[3:5]
    columns = variable_count(problem) if corrections or covariance else 2 * len(ts)
    return compartment_count(problem) * max(1, columns / 24)


@compiled(_work, watched=True)
def transient(
    problem: Problem,
    ts: Array,
    initial: Array | State,
    settings: Settings,
    exact_count: bool,
    corrections: bool,
    covariance: bool,
    autocovariance: bool,
) -> Fluctuations:
    """Fluctuations at the times ts. A start from a state is taken as exact: C(0) = 0."""
    dynamics = Dynamics(problem, packed=not (corrections or covariance))
    start = begin(dynamics, initial)
    seeding = None if isinstance(initial, State) else seeding_noise(dynamics, start, exact_count)
    arguments = (dynamics, start, seeding, ts, settings)
    if not (corrections or covariance):
        found = _by_adjoint(*arguments)
    elif autocovariance:
        back = _by_adjoint(*arguments)
        found = _dense(*arguments, covariance)
        status = first_failure(found.status, back.status)
        found = found._replace(autocovariance=back.autocovariance, status=status)
    else:
        found = _dense(*arguments, covariance)

    def held(quantity: Any) -> Array:
        return jax.vmap(lambda x, q: hold(start, x, q, jnp.zeros_like(q)))(found.xs, quantity)

    xs = jax.vmap(lambda t, x: hold(start, x, x, start.exact, t == 0))(ts, found.xs)
    observed, variances = jax.vmap(dynamics.observe)(xs), held(found.variances)
    shifts = held(found.shifts) if corrections else None
    return blank_failed(
        Fluctuations(
            ts=ts,
            density=observed[:, 0],
            susceptibility=variances[:, 0],
            _density_correction=None if shifts is None else shifts[:, 0],
            active_links=observed[:, 1],
            active_links_variance=variances[:, 1],
            _active_links_correction=None if shifts is None else shifts[:, 1],
            state=problem.state(dynamics.unpack(xs[-1])),
            status=first_failure(start.status, found.status, range_status(observed)),
            closure=problem.closure.name,
            _covariance=held(found.covariance) if covariance else None,
            _autocovariance=held(found.autocovariance) if autocovariance else None,
        )
    )


def _dense(
    dynamics: Dynamics,
    start: Start,
    seeding: Noise | None,
    ts: Array,
    settings: Settings,
    keep: bool,
) -> _Expansion:
    """Integrate dC/dt = J C + C Jᵀ + G and db/dt = J b + ½ tr(C·Hessian Φ) beside the mean."""
    shape, size = start.x.shape, start.x.size
    unit = jnp.eye(size).reshape(size, *shape)

    def expand(function: Any, x: Array, c: Array, b: Array) -> tuple[Array, Array]:
        """The function's slopes along the columns of C, and the shift of its mean."""

        def along(v: Array, y: Array = x) -> Array:
            return jax.jvp(function, (y,), (v,))[1]

        def column(v: Array, e: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda y: along(v, y), (x,), (e,))

        slopes, curvatures = jax.vmap(column)(c.reshape(size, *shape), unit)
        return slopes.reshape(size, -1), along(b) + curvatures.sum(0) / 2

    def drift(t: Array, y: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        slopes, shift = expand(dynamics.drift, *y)
        noise = jax.vmap(dynamics.noise(y[0]).apply)(unit).reshape(size, size)
        return dynamics.drift(y[0]), slopes + slopes.T + (noise + noise.T) / 2, shift

    def record(t: Array, y: tuple[Array, Array, Array], _: None) -> Any:
        slopes, shifts = expand(dynamics.observe, *y)
        gradients = jax.jacrev(dynamics.observe)(y[0]).reshape(2, size)
        return y[0], (gradients * slopes.T).sum(1), shifts, y[1] if keep else None

    mean = mean_stepping(dynamics, start, settings.tolerance, implicit=False)
    floor = minority(start.x)

    def error(y0: Any, y1: Any, estimate: Any) -> Array:
        scale = jnp.maximum(jnp.abs(y1[1]).sum(), floor)
        spread = jnp.abs(estimate[1]).sum() / (settings.tolerance * scale)
        return jnp.maximum(mean.error(y0[0], y1[0], estimate[0]), spread)

    stepping = mean._replace(
        error=error, longest=mean.longest / 2, tidy=lambda y: (mean.tidy(y[0]), *y[1:])
    )
    c = jnp.zeros((size, size)) if seeding is None else matrix_of(seeding.apply, dynamics)
    y0 = (start.x, (c + c.T) / 2, jnp.zeros(shape))
    saveat = diffrax.SaveAt(ts=ts, fn=record)
    solution, status = integrate(drift, y0, ts[-1], saveat, stepping, settings.max_steps)
    xs, variances, shifts, whole = solution.ys
    return _Expansion(xs, variances, status, shifts, whole)


def _by_adjoint(
    dynamics: Dynamics, start: Start, seeding: Noise | None, ts: Array, settings: Settings
) -> _Expansion:
    """Carry each gradient back to time 0 by dv/ds = Jᵀv, and collect ∫ v·G·v ds on the way.

    The mean path is stored from implicit steps, which are few however stiff it is.
    """
    forward = Settings(settings.tolerance, True, stored_steps(settings.max_steps))
    path, status = evolve(dynamics, start, ts[-1], diffrax.SaveAt(ts=ts, dense=True), forward)
    gradients = jax.vmap(jax.jacrev(dynamics.observe))(path.ys)
    count, shape = len(ts), start.x.shape

    def state_at(t: Array) -> Array:
        return jnp.where(ts[-1] > 0, path.evaluate(jnp.clip(t, 0, ts[-1])), start.x)

    def interval(carry: Any, index: Array) -> Any:
        (vs, products), status = carry
        early, late = jnp.where(index > 0, ts[index - 1], 0.0), ts[index]
        y = (jax.lax.dynamic_update_slice(vs, gradients[index], (2 * index, 0, 0)), products)
        duration = jnp.where(status == 0, late - early, 0.0)
        y, ended = _carry_back(dynamics, lambda s: state_at(late - s), y, duration, settings)
        return (y, first_failure(status, ended)), None

    empty = (jnp.zeros((2 * count, *shape)), jnp.zeros((2 * count, 2 * count)))
    (vs, products), status = jax.lax.scan(
        jax.checkpoint(interval), (empty, status), jnp.arange(count), reverse=True
    )[0]
    if seeding is not None:
        products += seeding.products(vs)
    variances = jnp.diag(products).reshape(count, 2)
    return _Expansion(path.ys, variances, status, autocovariance=products[::2, ::2])


def _carry_back(
    dynamics: Dynamics,
    state_at: Callable,
    y: tuple[Array, Array],
    duration: Array,
    settings: Settings,
) -> tuple[tuple[Array, Array], Array]:
    """Advance the covectors and their products by `duration` in the reversed time s."""

    def drift(s: Array, y: tuple[Array, Array]) -> tuple[Array, Array]:
        x = state_at(s)
        pull = jax.vjp(dynamics.drift, x)[1]
        return jax.vmap(pull)(y[0])[0], dynamics.noise(x).products(y[0])

    def implicit_slope(s: Array, y: tuple[Array, Array], dt: Array) -> tuple[Array, Array]:
        x = state_at(s)
        vs = jax.vmap(dynamics.linearise(x).solver(1 / dt).solve_transposed)(y[0] / dt)
        return (vs - y[0]) / dt, dynamics.noise(x).products(vs)

    # Implicit steps need be right only where there are nodes. Explicit ones are unstable anywhere.
    present = jax.lax.stop_gradient(jnp.abs(state_at(0.0)) + jnp.abs(state_at(duration)))
    floor = minority(present)

    def size(vs: Array) -> Array:
        if settings.implicit:
            return jnp.sqrt((present * vs**2).sum((1, 2)) / floor)
        return jnp.abs(vs).max((1, 2))

    def error(y0: Any, y1: Any, estimate: Any) -> Array:
        carried = (size(estimate[0]) / jnp.maximum(size(y1[0]), 1.0)).max()
        summed = jnp.abs(estimate[1]).max() / jnp.maximum(y1[1].max(), floor)
        # The implicit method's estimate is of a lower order, and far larger than its error.
        return jnp.maximum(carried, summed) / (
            (100 if settings.implicit else 10) * settings.tolerance
        )

    solution, status = integrate(
        drift,
        y,
        duration,
        diffrax.SaveAt(t1=True),
        Stepping(error, 0.05 / dynamics.pace),
        settings.max_steps,
        Sdirk(implicit_slope) if settings.implicit else None,
    )
    return jax.tree.map(lambda y: y[0], solution.ys), status
