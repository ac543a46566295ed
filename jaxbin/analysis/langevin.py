"""Sample paths of the diffusion approximation."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxbin.analysis.problem import answer, compartment_count, pose, variable_count
from jaxbin.analysis.start import Initial, Start, as_exact_count, as_initial, begin, hold
from jaxbin.analysis.stepping import spectral_radius
from jaxbin.analysis.transient import seeding_noise
from jaxbin.closures.base import Closure
from jaxbin.closures.dynamics import Dynamics, Problem
from jaxbin.closures.state import State
from jaxbin.core import checks
from jaxbin.core.compilation import compiled
from jaxbin.core.limits import require_memory
from jaxbin.core.result import Result, blank_failed
from jaxbin.core.seeds import Seed, as_key
from jaxbin.core.status import Status, failure, first_failure
from jaxbin.models._base import Model
from jaxbin.numerics.sde import euler_maruyama

_FLIPS_IN_A_STEP = 0.01
_MAX_STEPS = 2**31 - 1


class Paths(Result):
    """Runs of the Langevin equation for `size` nodes, in steps of `dt`."""

    ts: Float[Array, " times"]
    density: Float[Array, "runs times"]
    active_links: Float[Array, "runs times"]
    status: Int[Array, ""]
    size: Float[Array, ""] = eqx.field(repr=False)
    dt: Float[Array, ""] = eqx.field(repr=False)
    states: State | None = eqx.field(repr=False)
    closure: str = eqx.field(static=True, repr=False)


@checks.spelt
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
    problem, ts = pose(model, network, closure), checks.times(ts)
    if problem.closure.signed:
        raise ValueError(
            f"langevin cannot use {problem.closure.name}: its lift can be negative, and a negative "
            "flux has no noise to draw. Use closure='ame' or 'pa', or fluctuations."
        )
    runs = checks.integer("runs", runs, 1)
    compartments = compartment_count(problem)
    saved = 3 + checks.flag("states", states) * variable_count(problem)
    require_memory(
        runs * (200 * compartments + 16 * saved * len(ts)),
        f"A batch of {runs:,} runs",
        "Use fewer.",
    )
    result = _langevin(
        problem,
        ts,
        runs,
        as_initial(initial, problem),
        checks.number("size", size, 1),
        None if dt is None else checks.number("dt", dt, 0, strict=True),
        as_key(seed),
        as_exact_count(exact_count, initial),
        states,
    )
    return answer(problem, result, throw)


def _stiffness(dynamics: Dynamics, start: Start) -> tuple[Array, Array]:
    """The fastest relaxation at the start, and wherever noise may lead."""
    densities = jnp.array([0.05, 0.5, 0.95])
    probes = jax.vmap(dynamics.seeded)(jnp.stack([1 - densities, densities], 1))
    radii = jax.vmap(lambda x: spectral_radius(dynamics, x))(jnp.vstack([start.x[None], probes]))
    return radii[0], radii.max()


@compiled(lambda problem, ts, runs, *_: runs * compartment_count(problem), watched=True)
def _langevin(
    problem: Problem,
    ts: Array,
    runs: int,
    initial: Array | State,
    size: Array,
    dt: Array | None,
    key: PRNGKeyArray,
    exact_count: bool,
    states: bool,
) -> Paths:
    dynamics = Dynamics(problem)
    start = begin(dynamics, initial)
    at_start, anywhere = _stiffness(dynamics, start)
    if dt is None:
        dt = jnp.minimum(_FLIPS_IN_A_STEP / dynamics.pace, 1 / anywhere)
    status = first_failure(
        start.status,
        failure(dt * at_start > 2, Status.STEP_TOO_LARGE),
        failure(ts[-1] / dt > checks.by_precision(_MAX_STEPS, 2**24), Status.MAX_STEPS),
    )
    tilt = dynamics.anchor(dynamics.seeded(jnp.full(2, 0.5)))[1]

    def step(x: Array, dt: Array, key: PRNGKeyArray) -> Array:
        # Only the fluxes see the clipped state: clipping x itself would break the totals.
        present = jnp.where(x < 0, 0.0, x)
        kick = dynamics.noise(present).sample(key)
        change = dt * dynamics.drift(present) + jnp.sqrt(dt / size) * kick
        # Once clipping has emptied one end of the mixed links, the processes lose their balance.
        return x + change - tilt * jnp.vdot(dynamics.cells.link_balance, change)

    def observe(x: Array) -> Any:
        x = hold(start, x, x, start.exact)
        return dynamics.observe(x), jnp.abs(x).sum(), x if states else None

    def run(index: Array) -> Any:
        seeding_key, path_key = jax.random.split(jax.random.fold_in(key, index))
        x = start.x
        if not isinstance(initial, State):
            x += seeding_noise(dynamics, start, exact_count).sample(seeding_key) / jnp.sqrt(size)
        times = jnp.where(status == 0, ts, 0.0)
        return euler_maruyama(step, x, times, dt, path_key, observe)[0]

    observed, masses, path = jax.vmap(run)(jnp.arange(runs))
    exploded = ~(masses.max() < 2 + 20 * jnp.sqrt(start.x.size / size))
    return blank_failed(
        Paths(
            ts=ts,
            density=observed[..., 0],
            active_links=observed[..., 1],
            status=first_failure(status, failure(exploded, Status.STEP_TOO_LARGE)),
            size=size,
            dt=dt,
            states=problem.state(path) if states else None,
            closure=problem.closure.name,
        )
    )
