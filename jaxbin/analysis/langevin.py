"""Sample paths of the diffusion approximation."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxbin.analysis.start import Initial, Start, as_exact_count, as_origin, begin, held_state
from jaxbin.analysis.stepping import Times, padded_times, spectral_radius
from jaxbin.closures.base import Closure
from jaxbin.closures.problem import make_problem
from jaxbin.closures.state import State
from jaxbin.closures.system import System
from jaxbin.core import checks
from jaxbin.core.compilation import compiled, compiled_quickly, in_slices, on_host
from jaxbin.core.limits import require_memory
from jaxbin.core.notices import warn
from jaxbin.core.result import ResultByState
from jaxbin.core.seeds import Seed, as_key
from jaxbin.core.status import Status, failure, first_failure
from jaxbin.models._base import Model
from jaxbin.numerics import sde
from jaxbin.numerics.loops import Loop
from jaxbin.numerics.ode import Run

_LARGEST_PADDED_BATCH = 20_000  # runs times compartments
_FLIPS_IN_A_STEP = 0.01
_FEWEST_IN_A_CLASS = 50
_MAX_STEPS = 2**31 - 1


class Paths(ResultByState):
    """Runs of the Langevin equation for `size` nodes, in steps of `dt`."""

    ts: Float[Array, " times"]
    density: Float[Array, "runs times"]
    active_links: Float[Array, "runs times"]
    status: Int[Array, ""]
    size: Float[Array, ""] = eqx.field(repr=False)
    dt: Float[Array, ""] = eqx.field(repr=False)
    states: State | None = eqx.field(repr=False)
    closure: str = eqx.field(static=True, repr=False)


@checks.check_keywords
def langevin(
    model: Model,
    network: Any,
    ts: ArrayLike,
    *,
    initial: Initial,
    size: float,
    runs: int = 1,
    seed: Seed,
    closure: str | Closure = "ame",
    dt: float | None = None,
    exact_count: bool = False,
    states: bool = False,
    throw: bool = True,
) -> Paths:
    """Solve dx = Φ dt + √(G/size) dW in Itô's sense, by Euler–Maruyama.

    Each run starts from its own draw of the seeding: independent nodes, or an `exact_count` of
    them. The default `dt` is a hundredth of the typical time between flips of a node, or half the
    limit of stability if that is less. `states=True` also returns every run's state at every time.
    """
    problem, ts = make_problem(model, network, closure, initial, ts, size, seed), checks.times(ts)
    if problem.closure.signed:
        raise ValueError(
            f"langevin cannot use {problem.closure.name}: its lift can be negative, and a negative "
            "flux has no noise to draw. Use closure='ame' or 'pa', or fluctuations."
        )
    runs = checks.integer("runs", runs, 1)
    compartments = problem.compartment_count
    saved = 3 + len(problem.scheme.states) + checks.flag("states", states) * problem.variable_count
    require_memory(
        runs * (200 * compartments + 16 * saved * len(ts)),
        f"A batch of {runs:,} runs",
        "Use fewer.",
    )
    size = checks.number("size", size, 1)
    if problem.groups and not checks.is_traced(size):
        _warn_of_small_classes(size / len(problem.groups._classes.degrees))
    step = np.zeros(()) if dt is None else checks.number("dt", dt, 0, strict=True)
    exact = np.bool_(as_exact_count(exact_count, initial))
    times = padded_times(ts, problem, runs * saved + problem.group_count)
    problem = problem.laid_out(
        padded=problem.padded and runs * compartments <= _LARGEST_PADDED_BATCH
    )
    system = problem.system()
    start = begin(system, as_origin(initial, problem))
    seeding = None if isinstance(initial, State) else (start.seeds, exact)
    run, *inputs, status = _start(
        system, start, seeding, times, size, step, as_key(seed), runs=runs, states=states
    )
    arguments = (system, start, times, size, *inputs)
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


def _stiffness(system: System, start: Start) -> tuple[Array, Array]:
    """The fastest relaxation at the start, and wherever noise may lead."""
    pure = jnp.eye(len(start.shares))
    probes = jax.vmap(system.seeded)(jnp.vstack([pure.mean(0), 0.9 * pure + 0.1 * pure.mean(0)]))
    radii = jax.vmap(lambda x: spectral_radius(system, x))(jnp.vstack([start.x[None], probes]))
    return radii[0], radii.max()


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
    start: Start,
    seeding: Any,
    times: Times,
    size: Array,
    dt: Array,
    key: PRNGKeyArray,
    *,
    runs: int,
    states: bool,
) -> tuple[Run, Array, PRNGKeyArray, Array]:
    """The runs at time 0, the step (chosen if `dt` is 0), a key for each run, and a status."""
    at_start, anywhere = _stiffness(system, start)
    dt = jnp.where(dt > 0, dt, jnp.minimum(_FLIPS_IN_A_STEP / system.rate_scale, 1 / anywhere))
    status = first_failure(
        start.status,
        failure(dt * at_start > 2, Status.STEP_TOO_LARGE),
        failure(times.ts[-1] / dt > checks.by_precision(_MAX_STEPS, 2**24), Status.MAX_STEPS),
    )

    def seeded(index: Array) -> tuple[Array, PRNGKeyArray]:
        seeding_key, path_key = jax.random.split(jax.random.fold_in(key, index))
        if seeding is None:
            return start.x, path_key
        return start.x + system.seeding_noise(*seeding).sample(seeding_key) / size**0.5, path_key

    xs, keys = jax.vmap(seeded)(jnp.arange(runs))
    run = sde.start_steps(xs, len(times.ts), _recorder(system, start, states), skip=status != 0)
    return run, jax.lax.stop_gradient(dt), keys, status


# Optimised at every size, since that rounds the draws differently and a seed must fix a run.
@functools.partial(compiled, optimised_from=0)
def _follow(
    run: Run,
    until: Any,
    system: System,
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

    def step(x: Array, key: PRNGKeyArray, n: Array) -> Array:
        # Only the fluxes see the clipped state: clipping x itself would break the totals.
        present = jnp.where(x < 0, 0.0, x)
        kick = system.noise(present).sample(jax.random.fold_in(key, n))
        # Once clipping has emptied one end of the mixed links, the processes lose their balance.
        return x + balanced(dt * system.drift(present) + jnp.sqrt(dt / size) * kick)

    return sde.take_steps(
        run,
        lambda xs, n: jax.vmap(step, (0, 0, None))(xs, keys, n),
        times.ts / dt,
        _recorder(system, start, states),
        loop,
        count=times.count,
        until=until,
    )
