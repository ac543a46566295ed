"""Sample paths of the diffusion approximation."""

from __future__ import annotations

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxbin.analysis.start import Initial, Start, as_counted, as_origin, begin, held_state
from jaxbin.analysis.stepping import Times, padded_times, spectral_radius
from jaxbin.closures.moments import Moments
from jaxbin.closures.periods import Periods
from jaxbin.closures.problem import make_problem
from jaxbin.closures.state import State
from jaxbin.closures.system import System
from jaxbin.core import checks
from jaxbin.core.compilation import compiled, compiled_quickly, in_slices, on_host
from jaxbin.core.failure import reports_failure
from jaxbin.core.limits import require_device_memory
from jaxbin.core.notices import warn
from jaxbin.core.result import ResultByState
from jaxbin.core.seeds import Seed, as_key
from jaxbin.core.status import Status, failure, first_failure
from jaxbin.core.support import Call
from jaxbin.core.types import Numbers
from jaxbin.models._base import Model
from jaxbin.networks.degrees import Network
from jaxbin.numerics import sde
from jaxbin.numerics.loops import Loop
from jaxbin.numerics.ode import Run

_LARGEST_PADDED_BATCH = 20_000  # runs times compartments
_FLIPS_IN_A_STEP = 0.01
_FEWEST_IN_A_CLASS = 50
_MAX_STEPS = 2**31 - 1


class Paths(ResultByState):
    """What `langevin` returns: sampled runs.

    Attributes:
        ts: The times that were asked for.
        density: The share of nodes in state 1, or in the observed state, shaped (runs, times).
        active_links: The share of links whose ends are in different states, in the same shape.
        status: 0, or the `Status` of a failure if you passed `throw=False`.
        size: The number of nodes.
        dt: The time step that was used.
        states: With `states=True`, the `State` of every run at every time. Otherwise None.
        closure: The name of the closure.
    """

    ts: Float[Array, " times"]
    density: Float[Array, "runs times"]
    active_links: Float[Array, "runs times"]
    status: Int[Array, ""]
    size: Float[Array, ""] = eqx.field(repr=False)
    dt: Float[Array, ""] = eqx.field(repr=False)
    states: State | None = eqx.field(repr=False)
    closure: str = eqx.field(static=True, repr=False)


@reports_failure
def langevin(
    model: Model,
    network: Network,
    ts: Numbers,
    *,
    initial: Initial,
    size: float,
    runs: int = 1,
    seed: Seed,
    closure: str | Moments = "ame",
    dt: float | None = None,
    exact_count: bool = False,
    states: bool = False,
    throw: bool = True,
) -> Paths:
    """Sample noisy runs of a network of `size` nodes, at a cost that does not grow with the size.

    Use it where noise decides the outcome, as near a cascade, so that a mean and a variance say too
    little. It solves dx = Φ dt + √(G/size) dW in Itô's sense by the Euler–Maruyama method, with the
    `drift` Φ and the `noise_matrix` G. Each run starts from its own random seeding.

    It works under `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        model: A model from `jaxbin.models`, or your own. Any parameter may be a `Schedule`.
        network: A `Degrees`, a `Groups`, or a graph. Of a bare graph only the degrees are used.
        ts: The times at which to report, in increasing order. The dynamics always start at time 0.
        initial: The probability that a node starts in state 1, or the `state` of an earlier result.
            With named states, a dict of shares such as `{"I": 0.01}`, in which the first state
            takes the rest; a single number is the share of the seed state. On `Groups` any share
            may be a `PerGroup`.
        size: The number of nodes. The approximation needs it to be large.
        runs: The number of independent runs.
        seed: An int or a JAX key, which fixes the runs.
        closure: The approximation: "full", "ame", "pa", "hmf" or "mf". `Groups` take only the first
            two.
        dt: The time step. By default it is a hundredth of the typical time between a node's flips,
            or half of the longest stable step if that is less. With a `Schedule` it is the least
            such step of any period, and a step across a switch uses the mean rates.
        exact_count: Whether exactly the share `initial` is seeded. By default each node is seeded
            independently.
        states: Whether to return the whole state of every run at every time too, as `states`.
        throw: Whether a failure raises `SolverError`. If False, the result holds NaN and its
            `status` says why.

    Returns:
        `Paths`, whose `density` and `active_links` are shaped (runs, times).

    Example:
        >>> import jaxbin as jb
        >>> sis, net = jb.models.SIS(0.7), jb.Degrees.regular(4)
        >>> paths = jb.langevin(sis, net, [0, 1, 10], initial=0.05, size=10**6, runs=20, seed=0)
        >>> paths.density.shape
        (20, 3)
        >>> print(paths.density.mean(axis=0).round(2))
        [0.05 0.13 0.59]
    """
    ts = checks.times(ts)
    problem = make_problem(
        Call.LANGEVIN, model, network, closure, initial, ts, size, seed, end=ts[-1]
    )
    runs = checks.integer("runs", runs, 1)
    compartments = problem.compartment_count
    saved = 3 + len(problem.scheme.states) + checks.flag("states", states) * problem.variable_count
    require_device_memory(
        runs * (200 * compartments + 16 * saved * len(ts)),
        f"A batch of {runs:,} runs",
        "Use fewer.",
    )
    size = checks.number("size", size, 1)
    if problem.groups and not checks.is_traced(size):
        _warn_of_small_classes(size / len(problem.groups._classes.degrees))
    step = np.zeros(()) if dt is None else checks.number("dt", dt, 0, strict=True)
    counted = as_counted(exact_count, initial, problem.scheme)
    times = padded_times(ts, problem, runs * saved + problem.group_count)
    problem = problem.laid_out(
        padded=problem.padded and runs * compartments <= _LARGEST_PADDED_BATCH
    )
    system, periods = problem.in_time()
    start = begin(system, as_origin(initial, problem))
    seeding = counted and (start.seeds, counted)
    run, start, *inputs, status = _start(
        system, periods, start, seeding, times, size, step, as_key(seed), runs=runs, states=states
    )
    arguments = (system, periods, start, times, size, *inputs)
    loop = sde.CHECKPOINTED if checks.is_traced((run, arguments)) else Loop()
    run = in_slices(
        "langevin", runs * system.work, _follow, run, *arguments, states=states, loop=loop
    )
    by_run, by_group = jax.tree.map(lambda x: x[: len(ts)], on_host(run.records))
    observed, shares, masses, path = jax.tree.map(lambda x: x.swapaxes(0, 1), by_run)
    exploded = ~(masses.max() < 2 + 20 * (problem.variable_count / size) ** 0.5)
    paths = Paths(
        ts=ts,
        density=observed[..., 0],
        active_links=observed[..., 1],
        status=first_failure(on_host(status), failure(exploded, Status.STEP_TOO_LARGE)),
        size=size,
        dt=inputs[0],
        states=problem.state(path) if states else None,
        closure=problem.closure.name,
        **problem.result_fields(shares, by_group),
    )
    return problem.answer(paths, throw)


def _warn_of_small_classes(nodes: float) -> None:
    if nodes < _FEWEST_IN_A_CLASS:
        warn(
            f"At this size a class of one group and degree has {nodes:.2g} nodes on average. With "
            f"fewer than {_FEWEST_IN_A_CLASS}, Gaussian noise biases the paths. Use simulate."
        )


def _speeds(system: System, start: Start) -> Float[Array, " 3"]:
    """The rate of flips, and the fastest relaxation: at the start, and wherever noise may lead."""
    pure = jnp.eye(len(start.shares))
    probes = jax.vmap(system.seeded)(jnp.vstack([pure.mean(0), 0.9 * pure + 0.1 * pure.mean(0)]))
    radii = jax.vmap(lambda x: spectral_radius(system, x))(jnp.vstack([start.x[None], probes]))
    return jnp.stack([system.rate_scale, radii[0], radii.max()])


def _over_periods(
    system: System, periods: Periods, start: Start, end: Array
) -> tuple[Float[Array, " 3"], Start, Array]:
    """The highest `_speeds`, the start, and whether runs wait there until some switch."""

    def of_period(rates: Any) -> tuple[Array, Array]:
        current = system.with_rates(rates).with_scales()
        return _speeds(current, start), current.absorbing[start.shares.argmax()]

    speeds, absorbing = jax.lax.map(of_period, jax.lax.stop_gradient(periods.rates))
    begins, ends = periods.spans(end)
    met = (ends > begins) | (end == 0)
    stuck = start.pure & (absorbing | ~met).all()
    # A run that must wait for a later switch starts with no seed at all. Otherwise noise would grow
    # an epidemic from the tiny share that stands in for 0.
    waiting = start.stuck & ~stuck
    start = start._replace(x=jnp.where(waiting, start.exact, start.x), stuck=stuck)
    return (met[:, None] * speeds).max(0), start, waiting


def _recorder(system: System, start: Start, states: bool) -> Any:
    def of_run(x: Array) -> Any:
        return (
            system.observe(x),
            system.shares(x),
            system.shares(jnp.abs(x)).sum(),
            x if states else None,
        )

    def record(xs: Array) -> Any:
        xs = jax.vmap(lambda x: held_state(system, start, x))(xs)
        return jax.vmap(of_run)(xs), system.by_group(xs.mean(0))

    return record


@compiled_quickly
def _start(
    system: System,
    periods: Periods | None,
    start: Start,
    seeding: Any,
    times: Times,
    size: Array,
    dt: Array,
    key: PRNGKeyArray,
    *,
    runs: int,
    states: bool,
) -> tuple[Run, Start, Array, PRNGKeyArray, Array]:
    """The runs at time 0, their start, the step (chosen if `dt` is 0), their keys, and a status."""
    waiting: Any
    if periods is None:
        (flips, at_start, anywhere), waiting = _speeds(system, start), np.False_
    else:
        (flips, at_start, anywhere), start, waiting = _over_periods(
            system, periods, start, times.ts[-1]
        )
    dt = jnp.where(dt > 0, dt, jnp.minimum(_FLIPS_IN_A_STEP / flips, 1 / anywhere))
    status = first_failure(
        start.status,
        failure(dt * at_start > 2, Status.STEP_TOO_LARGE),
        failure(times.ts[-1] / dt > checks.by_precision(_MAX_STEPS, 2**24), Status.MAX_STEPS),
    )

    def seeded(index: Array) -> tuple[Array, PRNGKeyArray]:
        seeding_key, path_key = jax.random.split(jax.random.fold_in(key, index))
        if seeding is None:
            return start.x, path_key
        spread = system.seeding_noise(*seeding).sample(seeding_key) / size**0.5
        return start.x + jnp.where(waiting, 0.0, spread), path_key

    xs, keys = jax.vmap(seeded)(jnp.arange(runs))
    run = sde.start_steps(xs, len(times.ts), _recorder(system, start, states), skip=status != 0)
    return run, start, jax.lax.stop_gradient(dt), keys, status


# Optimised at every size, since that rounds the draws differently and a seed must fix a run.
@functools.partial(compiled, optimised_from=0)
def _follow(
    run: Run,
    until: Any,
    system: System,
    periods: Periods | None,
    start: Start,
    times: Times,
    size: Array,
    dt: Array,
    keys: PRNGKeyArray,
    *,
    states: bool,
    loop: Loop,
) -> Run:
    balanced = system.balancer()

    def step(system: System, x: Array, key: PRNGKeyArray, n: Array) -> Array:
        # Only the fluxes see the clipped state: clipping x itself would break the totals.
        present = jnp.where(x < 0, 0.0, x)
        kick = system.noise(present).sample(jax.random.fold_in(key, n))
        # Once clipping has emptied one end of the mixed links, the processes lose their balance.
        return x + balanced(dt * system.drift(present) + jnp.sqrt(dt / size) * kick)

    def step_all(xs: Array, n: Array) -> Array:
        def at(rates: Any) -> Array:
            return jax.vmap(step, (None, 0, 0, None))(system.with_rates(rates), xs, keys, n)

        if periods is None:
            return at(system.rates)
        ahead = periods.switches / dt - n  # each switch, in steps from the beginning of this one
        within, past = (ahead >= 0) & (ahead < 1), ahead < 0
        weights = jnp.diff(jnp.where(within, ahead, 1.0 - past), prepend=0.0, append=1.0)
        return jax.lax.cond(
            within.any(), lambda: at(periods.mixed(weights)), lambda: at(periods.during(past.sum()))
        )

    return sde.take_steps(
        run,
        step_all,
        times.ts / dt,
        _recorder(system, start, states),
        loop,
        count=times.count,
        until=until,
    )
