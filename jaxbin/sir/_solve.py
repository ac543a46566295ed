"""The deterministic epidemic in time."""

from __future__ import annotations

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxbin.core import checks
from jaxbin.core.failure import reports_failure
from jaxbin.core.limits import require_device_memory
from jaxbin.core.result import Result
from jaxbin.core.status import Status, failure, first_failure
from jaxbin.core.types import Numbers
from jaxbin.models._parameters import in_domains
from jaxbin.networks.degrees import Degrees
from jaxbin.networks.types import Graph
from jaxbin.sir._epidemic import Epidemic, epidemic_from, valid_start
from jaxbin.sir._model import SIR, State, annealed_degrees, as_sir
from jaxbin.sir._roots import Scalar

# The pressure x = −ln θ, and i_k.
Variables = tuple[Scalar, Float[Array, " classes"]]


class Solution(Result):
    """What `sir.solve` returns: the epidemic in an infinite population.

    Attributes:
        ts: The times that were asked for.
        susceptible: The share of people who are susceptible, at each time.
        infected: The share who are infected.
        recovered: The share who have recovered.
        theta: θ, the probability that a person of degree 1 has escaped so far.
        lam: λ, the sum of the degrees of the infected people, divided by N.
        status: 0, or the `Status` of a failure if you passed `throw=False`.
        state: The `sir.State` at the last time.
        infected_by_degree: With `by_degree=True`, the infected shares shaped (degrees, times).
    """

    ts: Float[Array, " times"]
    susceptible: Float[Array, " times"]
    infected: Float[Array, " times"]
    recovered: Float[Array, " times"]
    theta: Float[Array, " times"]
    lam: Float[Array, " times"]
    status: Int[Array, ""]
    state: State = eqx.field(repr=False)
    infected_by_degree: Float[Array, "classes times"] | None = eqx.field(repr=False)


@reports_failure
def solve(
    model: SIR,
    network: Degrees | Graph,
    ts: Numbers,
    *,
    initial: ArrayLike | State,
    by_degree: bool = False,
    tolerance: float | None = None,
    max_steps: int = 16_384,
    adjoint: diffrax.AbstractAdjoint | None = None,
    throw: bool = True,
) -> Solution:
    """Follow the epidemic in an infinite population, from time 0.

    Args:
        model: A `sir.SIR`.
        network: A `Degrees`. A graph is reduced to its degrees, with a warning.
        ts: The times at which to report, in increasing order.
        initial: The probability that a person starts infected, or a `sir.State`.
        by_degree: Whether to return the infected share of each degree too, as `infected_by_degree`.
        tolerance: The relative error allowed in one step; by default 1e-9, or 1e-5 in 32 bits. A
            tiny seed is solved as accurately as a large one.
        max_steps: The most steps to take.
        adjoint: How to differentiate, as in diffrax. The default serves `jax.grad`. For
            `jax.jacfwd`, pass `diffrax.ForwardMode()`.
        throw: Whether a failure raises `SolverError`. If False, the result holds NaN and its
            `status` says why.

    Returns:
        A `sir.Solution`, with the shares `susceptible`, `infected` and `recovered` at each time.

    Example:
        >>> import jaxbin as jb
        >>> model, net = jb.sir.SIR(beta=0.125), jb.Degrees.regular(4)
        >>> print(jb.sir.solve(model, net, [5, 50], initial=0.001).recovered.round(3))
        [0.116 0.797]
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
    return _solve(epidemic, ts, tolerance, bool(by_degree), max_steps, adjoint)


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
    classes = path.pop("infected_by_degree", None)
    return Solution(ts, **path, status=status, state=state, infected_by_degree=classes)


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
