"""Sample paths of the diffusion approximation."""

from __future__ import annotations

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxbin.analysis.diffusion import Diffusion
from jaxbin.analysis.driver import Driver
from jaxbin.analysis.mean import spectral_radius
from jaxbin.analysis.start import Initial, RandomStart, Start, as_counted, as_origin, begin
from jaxbin.analysis.stepping import padded_times
from jaxbin.closures.moments import Moments
from jaxbin.closures.periods import Periods
from jaxbin.closures.posing import make_problem
from jaxbin.closures.state import State
from jaxbin.closures.system import System
from jaxbin.closures.traits import Traits
from jaxbin.core import checks
from jaxbin.core.compilation import ALL_STEPS, compiled_quickly, on_host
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
from jaxbin.numerics.derivatives import derivatives_of
from jaxbin.numerics.integration import Run, Times
from jaxbin.numerics.sde import whole_steps

_LARGEST_PADDED_BATCH = 20_000  # runs times compartments
_FLIPS_IN_A_STEP = 0.01
_FEWEST_IN_A_CLASS = 50
_MAX_STEPS = 2**31 - 1
_MOST_STEPS_IN_BOTH_MODES = 16**5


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

    It works under `jax.jit`, `jax.vmap` and both modes of autodiff.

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
    seeding = counted and RandomStart(start.seeds, counted)
    run, start, step, keys, status = _start(
        system, periods, start, seeding, times, size, step, as_key(seed), runs=runs, states=states
    )
    equations = Diffusion(system, periods, start, size, step, keys, states)
    derivatives = derivatives_of((run, equations), _MOST_STEPS_IN_BOTH_MODES)
    driver = Driver(
        "langevin", runs * system.work, np.int32(derivatives.most_steps or ALL_STEPS), derivatives
    )
    run = driver.advance(run, equations, whole_steps(on_host(run.samples.times)))
    by_run, by_group = jax.tree.map(lambda x: x[: len(ts)], on_host(run.samples.values))
    observed, shares, masses, path = jax.tree.map(lambda x: x.swapaxes(0, 1), by_run)
    exploded = ~(masses.max() < 2 + 20 * (problem.variable_count / size) ** 0.5)
    paths = Paths(
        ts=ts,
        density=observed[..., 0],
        active_links=observed[..., 1],
        status=first_failure(
            *on_host((status, run.status)), failure(exploded, Status.STEP_TOO_LARGE)
        ),
        size=size,
        dt=step,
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
    probes = jax.vmap(system.space.seeded)(
        jnp.vstack([pure.mean(0), 0.9 * pure + 0.1 * pure.mean(0)])
    )
    radii = jax.vmap(lambda x: spectral_radius(system, x))(jnp.vstack([start.x[None], probes]))
    # Where nothing can move, the scale of the rates is a stand-in that has no unit.
    moves = (system.fluxes(probes[0]) != 0).any()
    return moves * jnp.stack([system.traits.rate_scale, radii[0], radii.max()])


def _over_periods(
    system: System, periods: Periods, start: Start, end: Array
) -> tuple[Float[Array, " 3"], Start, Array]:
    """The highest `_speeds`, the start, and whether runs wait there until some switch."""

    def of_period(period: tuple[Any, Traits]) -> Array:
        return _speeds(system.with_rates(*period), start)

    speeds = jax.lax.map(of_period, jax.lax.stop_gradient((periods.rates, periods.traits)))
    absorbing = periods.traits.absorbing[:, start.shares.argmax()]
    begins, ends = periods.spans(end)
    met = (ends > begins) | (end == 0)
    stuck = start.pure & (absorbing | ~met).all()
    # A run that must wait for a later switch starts with no seed at all. Otherwise noise would grow
    # an epidemic from the tiny share that stands in for 0.
    waiting = start.stuck & ~stuck
    start = start._replace(x=jnp.where(waiting, start.exact, start.x), stuck=stuck)
    return (met[:, None] * speeds).max(0), start, waiting


@compiled_quickly
def _start(
    system: System,
    periods: Periods | None,
    start: Start,
    seeding: RandomStart | None,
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
    flips, anywhere = jnp.where(flips > 0, jnp.stack([flips, anywhere]), 1.0)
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
        noise = system.seeding_noise(*seeding)
        normals = jax.random.normal(seeding_key, (noise.normal_count,), jnp.float32)
        spread = noise.sample(normals) / size**0.5
        return start.x + jnp.where(waiting, 0.0, spread), path_key

    xs, keys = jax.vmap(seeded)(jnp.arange(runs))
    dt = jax.lax.stop_gradient(dt)
    equations = Diffusion(system, periods, start, size, dt, keys, states)
    run = equations.first_run(xs, Times(times.ts / dt, times.count), skip=status != 0)
    return run, start, dt, keys, status
