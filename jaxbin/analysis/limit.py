"""The state that the dynamics come to rest in, and its derivatives."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

from jaxbin.analysis.driver import Driver
from jaxbin.analysis.settling import Approach, Settling, died_out, escaped, negligible_share
from jaxbin.analysis.start import Origin, Start, begin
from jaxbin.analysis.stepping import range_status
from jaxbin.closures.space import Variables
from jaxbin.closures.system import System
from jaxbin.core import threads
from jaxbin.core.checks import by_precision, is_traced, numpy_for
from jaxbin.core.compilation import (
    ALL_STEPS,
    compiled,
    compiled_quickly,
    on_host,
    without_derivatives,
)
from jaxbin.core.status import Status, failure, first_failure
from jaxbin.numerics.derivatives import Derivatives, Mode, derivatives_of
from jaxbin.numerics.integration import Run, integrate
from jaxbin.numerics.linearised import Linearised
from jaxbin.numerics.spectrum import power_iteration

MAX_STEPS = 4096
_LOOSE_APPROACH = 300  # steps


class Limit(NamedTuple):
    """A steady state, with no derivatives, and what kind it is.

    `slowest` is the smallest modulus of an eigenvalue. An `isolated` state has none near zero, and
    a `saddle` an odd number of unstable ones. An `absorbed` state has every node alike, for good;
    it is `invadable` if a tiny share of the other states would spread.
    The eigenvalues are those of the system without the states that are `empty`.
    """

    x: Variables
    observed: Array
    shares: Array
    by_group: Array | None
    slowest: Array
    isolated: Array
    saddle: Array
    absorbed: Array
    invadable: Array
    empty: Bool[Array, " states"] | None
    status: Array


def find_limit(
    system: System,
    origin: Origin,
    max_steps: int = MAX_STEPS,
    closable: Bool[Array, " states"] | None = None,
) -> Limit:
    """Follow the flow loosely. Unless that ends on an isolated attractor, do it again with care.

    The way to an attractor does not matter. Any other limit depends on the path, and long implicit
    steps can also be drawn into a saddle that the true flow only passes.

    A `closable` state counts as `empty` if it is closed out from the start, or dies out.
    """
    system, origin = without_derivatives((system, origin))
    start = begin(system, origin)
    if len(start.unreached) == 2:  # if one of two states is empty, the other has absorbed
        closable = None
    else:  # rounding must not seed a state that nothing leads to
        system = system.without(on_host(start.unreached) & (True if closable is None else closable))

    def attempt(careful: ArrayLike, path_matters: ArrayLike) -> Limit:
        with threads.suited_to(system.work):
            return _attempt(system, start, careful, path_matters, max_steps, closable)

    def is_sure(limit: Limit) -> Array:
        return limit.absorbed | (limit.isolated & ~limit.saddle) | (limit.status != 0)

    # Where implicit steps are costly and the path is sure to matter, skip the loose attempt.
    careful = _is_irreversible(system) if system.methods.approach else np.False_
    if not is_traced((system, start)):
        limit = attempt(careful, careful)
        return limit if careful or is_sure(limit) else attempt(np.True_, ~limit.isolated)

    # As a loop, so that an attempt is compiled once.
    def again(carry: tuple[Array, Array, Limit]) -> tuple[Array, Array, Limit]:
        careful, limit = carry[1:]
        limit = attempt(careful, careful & ~limit.isolated)
        return ~careful & ~is_sure(limit), jnp.array(True), limit

    shapes = jax.eval_shape(_classify, system, start, start.x, np.int32(0), closable)
    nothing = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    first = (jnp.array(True), jnp.asarray(careful), nothing)
    return jax.lax.while_loop(lambda carry: carry[0], again, first)[2]


def _is_irreversible(system: System) -> Array:
    """Whether the moves that can happen form no cycle."""
    possible = on_host(system.traits.possible)
    old, new = np.eye(len(system.traits.absorbing), dtype=bool)[np.transpose(system.moves)]
    leads = (old.T & possible) @ new
    for _ in range(len(leads).bit_length()):
        leads = leads @ leads
    return ~leads.any()


def _attempt(
    system: System,
    start: Start,
    careful: ArrayLike,
    path_matters: ArrayLike,
    max_steps: int,
    closable: Array | None,
) -> Limit:
    """Where implicit steps are costly, cheap ones come first, for as long as they are accurate."""
    methods, xp = system.methods, numpy_for(careful, path_matters)
    settling = Settling(system, start, careful)
    run, needed = _first_run(settling), xp.logical_or(path_matters, methods.always_approaches)
    if methods.approach and (is_traced(needed) or needed):
        most = min(methods.approach_factor * int(max_steps), int(ALL_STEPS))
        loose = min(most, methods.approach_factor * _LOOSE_APPROACH)
        steps = xp.where(careful, most, loose).astype(np.int32)
        approach = Approach.of(settling, methods.approach)
        driver = Driver("steady state", system.work, steps, Derivatives())
        near = driver.advance(_first_approach(approach, needed), approach, None)
        dt = near.control.dt if methods.always_approaches else run.control.dt
        run = run._replace(y=near.y, control=run.control._replace(dt=dt))
    driver = Driver("steady state", 30 * system.work, np.int32(max_steps), Derivatives())
    run = driver.advance(run, settling, None)
    return on_host(_classify(system, start, run.y, run.status, closable))


@compiled_quickly
def _first_run(settling: Settling) -> Run:
    return settling.first_run()


@compiled_quickly
def _first_approach(approach: Approach, needed: Array) -> Run:
    run = approach.first_run(approach.start.x)
    return run._replace(control=run.control._replace(running=run.running & needed))


@compiled_quickly
def _classify(
    system: System, start: Start, reached: Variables, status: Array, closable: Array | None
) -> Limit:
    absorbed = start.stuck | died_out(system, start, reached)
    pure = jnp.where(start.stuck, start.exact, system.space.pure(system.shares(reached).argmax()))
    invadable, empty = escaped(system, start, reached), None
    if closable is not None:
        empty = jnp.where(absorbed, system.shares(pure) == 0, closable & _gone(system, reached))
    system = system.without(empty)
    reached = system.confined(reached)
    solver = system.linearise(reached)._replace(accuracy=1e-9).solver(differentiable=False)
    probe = system.space.generic_vector() * jnp.abs(reached)
    slowest = 1 / power_iteration(solver.solve, probe, 5)[0]
    x = jnp.where(absorbed, pure, reached)
    shares, observed = system.shares(x), system.observe(x)
    status = first_failure(
        start.status, range_status(shares, observed), failure(status != 0, Status.NO_STEADY_STATE)
    )
    neutral = by_precision(1e-7, 1e-4) * system.traits.rate_scale
    return Limit(
        x=x,
        observed=observed,
        shares=shares,
        by_group=system.by_group(x),
        slowest=slowest,
        isolated=~absorbed & (slowest > neutral) & (slowest < jnp.inf),
        saddle=solver.sign() < 0,
        absorbed=absorbed,
        invadable=invadable,
        empty=empty,
        status=jnp.where(start.stuck, start.status, status),
    )


def _gone(system: System, x: Variables) -> Bool[Array, " states"]:
    """The states that are empty or dwindle away, and that the others do not lead to."""
    shares, changes = system.shares(jnp.abs(x)), system.shares(system.drift(x))
    dwindles = changes < -by_precision(1e-12, 1e-5) * system.traits.rate_scale * shares
    lasting = (shares > 0) & ~(dwindles & (shares < negligible_share()))
    return ~system.rarity.fed(  # type: ignore[return-value]
        lasting, system.moves, lambda p: system.fluxes(system.space.seeded(p))
    )  # type: ignore[operator]


def linearise_if(usable: Array, system: System, x: Variables) -> Linearised:
    """B at x. Where that is not usable a regular matrix stands in, to keep NaN out of gradients."""
    operator = system.linearise(jnp.where(usable, x, jax.lax.stop_gradient(system.space.mixed())))
    return operator.shifted(jnp.where(usable, 0.0, 1e3 * system.traits.rate_scale))


@eqx.filter_custom_jvp
def as_root(system: System, limit: Limit) -> Variables:
    """The limit, with derivatives from the implicit function theorem where it is isolated."""
    return jnp.asarray(limit.x)


@as_root.def_jvp
def _differentiate_root(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    system, limit = primals
    usable, x = limit.isolated & (limit.status == 0), as_root(system, limit)
    operator = linearise_if(usable, system, x)

    def residual(system: System) -> Array:
        return system.linearise(operator.x).residual(operator.x)

    push = eqx.filter_jvp(residual, (system,), (tangents[0],))[1]
    if push is None:
        return x, jnp.zeros_like(x)
    return x, jnp.where(usable, operator.solver().solve(push), 0.0)


def with_derivatives(system: System, origin: Origin, limit: Limit, max_steps: int) -> Variables:
    """The limit. Where it is not isolated, its derivatives are those of the whole path to it.

    Under `grad` alone it is known which is the case, and only that one is compiled.
    """
    by_path = ~limit.isolated & ~limit.invadable & (limit.status == 0)
    if not is_traced(by_path) and not by_path:
        return _by_root(system.without(limit.empty), limit)
    derivatives = derivatives_of((system, origin), max_steps)
    if derivatives.mode is not Mode.BOTH:
        derivatives = derivatives._replace(mode=Mode.UNKNOWN)
    x = _by_root(system.without(limit.empty), limit) if is_traced(by_path) else limit.x
    return x + _by_path(system, origin, by_path, x, np.int32(max_steps), derivatives=derivatives)


@compiled
def _by_root(system: System, limit: Limit) -> Variables:
    return as_root(system, limit)


@compiled
def _by_path(
    system: System,
    origin: Origin,
    needed: Array,
    like: Variables,
    max_steps: Array,
    *,
    derivatives: Derivatives,
) -> Variables:
    return _zero_with_slope((system, origin), needed, like, max_steps, derivatives=derivatives)


@eqx.filter_custom_jvp
def _zero_with_slope(
    inputs: tuple[System, Origin],
    needed: Array,
    like: Array,
    max_steps: Array,
    *,
    derivatives: Derivatives,
) -> Array:
    """0, with the derivatives of the end of the path. Without a derivative no path is compiled."""
    return jnp.zeros_like(like)


@_zero_with_slope.def_jvp
def _differentiate_path(
    primals: PyTree, tangents: PyTree, *, derivatives: Derivatives
) -> tuple[Array, Array]:
    inputs, needed, like, max_steps = primals

    def end(inputs: tuple[System, Origin]) -> Array:
        settling = Settling(inputs[0], begin(*inputs), np.True_, for_derivatives=True)
        return integrate(settling.first_run(~needed), settling, None, max_steps, derivatives).y

    change = eqx.filter_jvp(end, (inputs,), (tangents[0],))[1]
    change = jnp.zeros_like(like) if change is None else jnp.where(needed, change, 0.0)
    return _zero_with_slope(*primals, derivatives=derivatives), change
