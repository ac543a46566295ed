"""The deterministic epidemic in time."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxbin.core import checks
from jaxbin.core.limits import require_device_memory
from jaxbin.core.result import Result, blank_failed, raise_on_failure
from jaxbin.core.status import Status, failure, first_failure
from jaxbin.models._parameters import in_domains
from jaxbin.sir._epidemic import Epidemic, epidemic_from, valid_start
from jaxbin.sir._model import SIR, State, annealed_degrees, as_sir
from jaxbin.sir._roots import Scalar

# The pressure x = −ln θ, and i_k.
Variables = tuple[Scalar, Float[Array, " classes"]]


class Solution(Result):
    """Shares of the population in time, with θ and λ = Σ k i_k. `state` is the last one."""

    ts: Float[Array, " times"]
    susceptible: Float[Array, " times"]
    infected: Float[Array, " times"]
    recovered: Float[Array, " times"]
    theta: Float[Array, " times"]
    lam: Float[Array, " times"]
    status: Int[Array, ""]
    state: State = eqx.field(repr=False)
    infected_by_degree: Float[Array, "classes times"] | None = eqx.field(repr=False)


@checks.check_keywords
def solve(
    model: SIR,
    network: Any,
    ts: ArrayLike,
    *,
    initial: ArrayLike | State,
    by_degree: bool = False,
    tolerance: float | None = None,
    max_steps: int = 16_384,
    adjoint: diffrax.AbstractAdjoint | None = None,
    throw: bool = True,
) -> Solution:
    """The epidemic in an infinite population, from time 0.

    Args:
        initial: the chance that a person starts infected, or a `State`.
        by_degree: also return i_k, as `infected_by_degree`.
        tolerance: the relative error of a step; by default 1e-9, or 1e-5 in 32 bits. The absolute
            one follows the first cases, so a tiny seed is solved as well as a large one.
        adjoint: as in diffrax. The default serves `jax.grad`; `diffrax.ForwardMode()` serves
            `jax.jacfwd`.
        throw: if False, a failure gives NaN and a `status` instead of an exception.
    """
    epidemic = epidemic_from(as_sir(model), annealed_degrees(network), initial)
    ts = checks.times(ts)
    if checks.flag("by_degree", by_degree):
        size = 16 * epidemic.k.size * len(ts)
        require_device_memory(
            size, "The path of every degree", "Use fewer times, or by_degree=False."
        )
    tolerance = checks.by_precision(1e-9, 1e-5) if tolerance is None else tolerance
    tolerance = checks.number("tolerance", tolerance, 0, 1, strict=True)
    max_steps = checks.integer("max_steps", max_steps, 1)
    if not isinstance(adjoint, diffrax.AbstractAdjoint | None):
        raise TypeError(
            f"adjoint must be a diffrax adjoint, such as ForwardMode(), not {adjoint!r}."
        )
    adjoint = adjoint or diffrax.RecursiveCheckpointAdjoint()
    return raise_on_failure(
        _solve(epidemic, ts, tolerance, bool(by_degree), max_steps, adjoint), throw
    )


@eqx.filter_jit
def _solve(
    epidemic: Epidemic,
    ts: Float[Array, " times"],
    tolerance: Scalar,
    by_degree: bool,
    max_steps: int,
    adjoint: diffrax.AbstractAdjoint,
) -> Solution:
    invalid = first_failure(
        failure(~in_domains(epidemic.model), Status.INVALID_MODEL),
        failure(~valid_start(epidemic.start), Status.INVALID_ARGUMENT),
    )
    seed = jax.lax.stop_gradient(epidemic.start.infected.sum())
    atol = 1e-3 * tolerance * seed + jnp.finfo(seed.dtype).tiny

    def observe(t: Any, y: Variables, epidemic: Epidemic) -> dict[str, Array]:
        return _observe(epidemic, y, by_degree)

    def over(t: Any, y: Variables, args: Epidemic, **_: Any) -> Array:
        # Past this point an explicit solver would spend a step on every few recovery times.
        x, infected = y
        return (invalid != 0) | ((infected.sum() < atol) & (args.growth(x) < 0) & (seed > 0))

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_drift),
        diffrax.Tsit5(),
        t0=0.0,
        t1=ts[-1],
        dt0=None,
        y0=(jnp.zeros_like(seed), epidemic.start.infected),
        args=epidemic,
        saveat=diffrax.SaveAt(
            subs=[diffrax.SubSaveAt(ts=ts, fn=observe), diffrax.SubSaveAt(t1=True)]
        ),
        stepsize_controller=diffrax.PIDController(tolerance, atol, norm=_largest),
        event=diffrax.Event(over),
        max_steps=max_steps,
        adjoint=adjoint,
        throw=False,
    )
    path, ([x], [infected]) = solution.ys
    last = _observe(epidemic, (x, infected), by_degree)
    reached = jnp.isfinite(solution.ts[0])
    path = {name: jnp.where(reached, path[name].T, last[name][..., None]) for name in last}
    status = first_failure(invalid, failure(~diffrax.is_okay(solution.result), Status.MAX_STEPS))
    state = State(epidemic.susceptible(x), jnp.maximum(infected, 0.0), last["theta"])
    details = (state, path.pop("infected_by_degree", None))
    state, classes = jax.tree.map(lambda part: jnp.where(status != 0, jnp.nan, part), details)
    return blank_failed(
        Solution(ts, **path, status=status, state=state, infected_by_degree=classes)
    )


def _drift(t: Any, y: Variables, epidemic: Epidemic) -> Variables:
    x, infected = y
    hazard = epidemic.model.beta * epidemic.k @ infected
    infections = hazard * epidemic.k * epidemic.susceptible(jnp.where(x < 0, 0.0, x))
    return hazard, infections - epidemic.model.recovery * infected


def _observe(epidemic: Epidemic, y: Variables, by_degree: bool) -> dict[str, Array]:
    x, infected = y
    infected = jnp.where(infected < 0, 0.0, infected)
    recovered = epidemic.ever_infected(x) - infected.sum()
    return {
        "susceptible": epidemic.moment(0, x),
        "infected": infected.sum(),
        "recovered": jnp.where(recovered < 0, 0.0, recovered),
        "theta": jnp.exp(-x) * epidemic.start.theta,
        "lam": epidemic.k @ infected,
    } | ({"infected_by_degree": infected} if by_degree else {})


def _largest(error: Any) -> Scalar:
    """The maximum norm: a mean over thousands of near-empty classes would hide the error in θ."""
    return jnp.max(jnp.array([jnp.max(jnp.abs(leaf)) for leaf in jax.tree.leaves(error)]))
