"""Van Kampen's expansion along the mean path, by the dense covariance or by the adjoint."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxbin.analysis import adjoint
from jaxbin.analysis.covariance import Covariance, Expansion, seeded_run
from jaxbin.analysis.driver import Driver, Period, periods_until
from jaxbin.analysis.mean import Mean
from jaxbin.analysis.path import Path, mean_path, stored_steps
from jaxbin.analysis.spread import Fluctuations
from jaxbin.analysis.start import Initial, RandomStart, Start, as_origin, begin, held_state, hold
from jaxbin.analysis.stepping import Course, StepLimits, padded_times, range_status
from jaxbin.closures.seeding import Counted
from jaxbin.closures.system import System
from jaxbin.core.checks import numpy_for
from jaxbin.core.compilation import compiled_quickly, on_host
from jaxbin.core.status import first_failure
from jaxbin.numerics.derivatives import Derivatives, derivatives_of
from jaxbin.numerics.integration import Times
from jaxbin.numerics.ode import Stepper


class _Route(NamedTuple):
    """What either route starts from."""

    course: Course
    start: Start
    seeding: RandomStart | None
    periods: Period | None
    derivatives: Derivatives


def transient(
    course: Course,
    ts: Array,
    initial: Initial,
    limits: StepLimits,
    *,
    counted: Counted | None,
    corrections: bool,
    covariance: bool,
    autocovariance: bool,
) -> Fluctuations:
    """Fluctuations at the times ts."""
    size = course.problem.variable_count
    times = padded_times(ts, course.problem, max(size ** (1 + covariance), 1000))
    if autocovariance:  # a padded time would cost as much as a real one
        times = Times(ts, np.int32(len(ts)))

    def route_of(stepper: Stepper) -> _Route:
        chosen = course.taking(stepper)
        start = begin(chosen.system, as_origin(initial, chosen.problem))
        inputs = (chosen.system, start, chosen.periods, ts, limits)
        return _Route(
            chosen,
            start,
            counted and RandomStart(start.seeds, counted),
            periods_until(ts[-1], chosen.periods, start),
            derivatives_of(inputs, limits.max_steps),
        )

    dense, between, statuses = corrections or covariance, None, []
    if autocovariance or not dense:
        explicit = course.stepper is Stepper.EXPLICIT
        route = route_of(course.problem.methods.fewest_steps if explicit else course.stepper)
        xs, found, status = _by_adjoint(route, times, limits, course.stepper, autocovariance)
        between, statuses = found.autocovariance, [status]
    if dense:
        route = route_of(Stepper.EXPLICIT)
        xs, found, status = _by_covariance(route, times, limits, covariance)
        found, statuses = found._replace(autocovariance=between), [status, *statuses]
    problem, periods, stuck = route.course.problem, route.periods, None
    if periods is not None:
        stuck = times.ts <= numpy_for(periods).where(periods.stuck, periods.ends, -1.0).max()
    status = first_failure(*on_host(statuses))
    x, *series, status = on_host(
        _finish(route.course.system, route.start, stuck, times, xs, found, status)
    )
    observed, shares, by_group, found = jax.tree.map(lambda values: values[: len(ts)], series)
    return Fluctuations(
        ts=ts,
        density=observed[:, 0],
        susceptibility=found.variances[:, 0],
        _density_correction=found.shifts[:, 0] if corrections else None,
        active_links=observed[:, 1],
        active_links_variance=found.variances[:, 1],
        _active_links_correction=found.shifts[:, 1] if corrections else None,
        state=problem.state(x),
        status=status,
        closure=problem.closure.name,
        _covariance=problem.matrix(found.covariance) if covariance else None,
        _autocovariance=found.autocovariance,
        **problem.result_fields(shares, by_group),
    )


def _by_adjoint(
    route: _Route, times: Times, limits: StepLimits, stepper: Stepper, between_times: bool
) -> tuple[Array, Expansion, Array]:
    system, derivatives = route.course.system, route.derivatives
    mean = Mean(system, route.start, limits.tolerance, route.course.stepper, derivatives.wanted)
    switches = len(route.periods.ends) - 1 if route.periods else 0
    most = stored_steps(limits.max_steps, switches, len(system.owners))
    path, periods, status = mean_path(mean, times.ts[-1], route.periods, most, derivatives)
    variances, between, status = adjoint.variances(
        system,
        path,
        periods,
        route.seeding,
        times,
        limits,
        first_failure(on_host(route.start.status), status),
        stepper=stepper,
        between_times=between_times,
        derivatives=derivatives,
    )
    return _along(path, times.ts), Expansion(variances, autocovariance=between), status


def _by_covariance(
    route: _Route, times: Times, limits: StepLimits, keeps_matrix: bool
) -> tuple[Array, Expansion, Array]:
    system, start = route.course.system, route.start
    equations = Covariance(
        system, start, limits.tolerance, Stepper.EXPLICIT, route.derivatives.wanted, keeps_matrix
    )
    driver = Driver("covariance", system.work * start.x.size, limits.max_steps, route.derivatives)
    run = seeded_run(equations, route.seeding, times)
    run = driver.follow(run, equations, (np.zeros(()), times.ts[-1]), route.periods)[0]
    xs, found = run.samples.values
    return xs, found, run.status  # type: ignore[return-value]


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
    found: Expansion,
    status: Array,
) -> tuple[Array, Array, Array, Array | None, Expansion, Array]:
    """Assemble the results. With a schedule, `stuck` marks the times before anything can move."""

    def held(
        stuck: Array | None, t: ArrayLike, x: Array, found: Expansion
    ) -> tuple[Array, Expansion]:
        now = start if stuck is None else start._replace(stuck=stuck)
        found = jax.tree.map(lambda quantity: hold(now, system.minority(x), quantity, 0.0), found)
        return held_state(system, now, x, t == 0), found

    xs, found = jax.vmap(held)(stuck, times.ts, xs, found)
    observed = jax.vmap(system.observe)(xs)
    shares, by_group = jax.vmap(system.shares)(xs), jax.vmap(system.by_group)(xs)
    status = first_failure(start.status, status, range_status(shares, observed))
    return xs[times.count - 1], observed, shares, by_group, found, status
