"""What `initial` means."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from jaxbin.closures.problem import Problem
from jaxbin.closures.rarity import minority_of, smallest_seed
from jaxbin.closures.seeding import Counted
from jaxbin.closures.space import Seeds, Shares, Variables
from jaxbin.closures.state import State
from jaxbin.closures.system import System
from jaxbin.core import checks
from jaxbin.core.compilation import compiled_quickly, on_host, without_derivatives
from jaxbin.core.notices import warn
from jaxbin.core.status import Status, failure, first_failure
from jaxbin.core.tracing import layers_of
from jaxbin.models._per_group import is_per_group
from jaxbin.models._scheme import Scheme
from jaxbin.models._seeding import Seeding, initial_shares
from jaxbin.networks.links import links_of

Initial = Seeding | State

_FEW_OF_ALL, _SMALL_GROUP = 0.2, 5


class Origin(NamedTuple):
    """A user's `initial`: either the shares of independent seeds, or the variables themselves.

    The seeds are `varied` if derivatives are being taken in them.
    """

    seeds: Seeds | None = None
    x: Variables | None = None
    varied: np.bool_ = np.False_


class RandomStart(NamedTuple):
    """The arguments of `System.seeding_noise`."""

    seeds: Seeds
    counted: Counted


class Start(NamedTuple):
    """The state at time 0.

    In a `pure` one every node is in one state. There the drift is not differentiable, and the right
    derivative is the one-sided limit. So dynamics run from `x`, which has a tiny share of the other
    states; and where `stuck` says that nothing happens from `exact`, only derivatives are kept.

    The dynamics can never lead to a state that is `unreached`.

    Where one of two states may dwindle and then return, it is followed down to the share `floor`.
    """

    x: Variables
    exact: Variables
    seeds: Seeds
    shares: Shares
    pure: Array
    stuck: Array
    unreached: Bool[Array, " states"]
    symmetric: Array
    first_step: Array
    status: Array
    floor: Array | None = None


def as_origin(initial: Initial, problem: Problem) -> Origin:
    """Check a user's `initial`. Traced shares are checked by `begin`."""
    if isinstance(initial, State):
        if initial._is_change or jnp.ndim(initial.values) != 2:
            raise ValueError("initial must be one state: not a path, a batch or a change of state.")
        theirs, ours = initial._scheme.plain, problem.scheme.plain
        if theirs.states != ours.states and (
            theirs.is_named == ours.is_named or len(theirs.states + ours.states) > 4
        ):
            raise ValueError(
                f"initial has the states {theirs.states}, but the model has {ours.states}."
            )
        initial = initial._in_stages_of(problem.scheme)
        is_by_node = initial._links or links_of(problem.network)
        if "mf" in (initial._closure.name, problem.closure.name) and not is_by_node:
            return Origin(seeds=on_host(initial)._stage_shares.clip(0, 1))
        return Origin(x=problem.variables(initial))
    if hasattr(initial, "state") and isinstance(initial.state, State):
        raise TypeError("initial takes a result's state, not the result: pass result.state.")
    try:
        shares = initial_shares(problem.scheme, initial, problem.groups)
    except TypeError:
        wanted = "a dict of shares by state, the share of the seed state"
        raise TypeError(
            f"initial must be {wanted if problem.scheme.is_named else 'the probability of state 1'}"
            f", or the state of an earlier theoretical result, not {initial!r:.80}."
        ) from None
    if not checks.is_traced(shares) and (tiny := shares[shares > 0].min()) < smallest_seed():
        raise ValueError(f"initial must be 0 or at least {smallest_seed():g}, not {tiny:g}.")
    if (
        problem.groups
        and shares.ndim > 1
        and not checks.is_traced(known := without_derivatives(shares))
    ):
        _warn_of_named_seeds(np.asarray(known), problem.scheme, problem.groups.sizes)
    return Origin(
        seeds=shares, varied=np.bool_(any(hasattr(t, "primal") for t in layers_of(shares)))
    )


def _warn_of_named_seeds(seeds: np.ndarray, scheme: Scheme, sizes: np.ndarray) -> None:
    """Warn if the seeds lie on a small part of the network, and mostly in groups of a few nodes."""
    counted = list(filter(scheme.is_counted, range(len(scheme.plain.states))))
    felt = {*counted, *(old for old, new in scheme.plain.moves if new in counted)} - {0}
    chance = seeds[sorted(felt)].sum(0)
    expected = sizes @ chance
    concentrated = expected**2 < _FEW_OF_ALL * sizes.sum() * (sizes @ chance**2)
    if concentrated and (sizes * chance)[sizes <= _SMALL_GROUP].sum() > expected / 2:
        warn(
            "This start is on a few named nodes, where the theory can be wrong many times over: it "
            "lets an infection echo back along the link that it came by, and ignores that a few "
            "seeds often die out. Use simulate, with initial_nodes=."
        )


def as_counted(exact_count: bool, initial: Initial, scheme: Scheme) -> Counted | None:
    """How a user's `exact_count` realises the shares `initial`. A state is exact already."""
    exactly = checks.flag("exact_count", exact_count)
    if isinstance(initial, State):
        if exactly:
            raise ValueError("exact_count applies when initial is a probability, not a state.")
        return None
    shares = initial if isinstance(initial, Mapping) else {scheme.states[scheme.seed]: initial}
    in_each_group = [False, *(is_per_group(shares.get(state)) for state in scheme.states[1:])]
    return Counted(np.array(exactly), np.array(in_each_group))


def placed(system: System, origin: Origin) -> tuple[Variables, Array]:
    """The variables at exactly this start, and whether it is a valid one."""
    space = system.space
    if origin.seeds is not None:
        return space.seeded(with_value(origin.seeds, jnp.clip(origin.seeds, 0, 1))), (
            origin.seeds >= 0
        ).all()
    assert origin.x is not None
    # This correction is as small as rounding, but it carries the derivatives in P_k.
    centre = space.seeded(jax.lax.stop_gradient(system.shares(origin.x)))
    valid = space.misfit(origin.x) < checks.by_precision(1e-6, 1e-3)
    return centre + space.conserving(origin.x, origin.x - centre), valid


@compiled_quickly
def begin(system: System, origin: Origin) -> Start:
    """The start of the dynamics, and the status of the problem so far."""
    space, traits = system.space, system.traits
    exact, valid = placed(system, origin)
    seeds = system.shares(exact) if origin.seeds is None else origin.seeds
    shares = space.mean_seeds(seeds)
    pure = minority_of(shares) <= 0
    fed = system.rarity.fed(shares > 0, system.moves, lambda p: system.fluxes(space.seeded(p)))
    stuck = pure & traits.absorbing[shares.argmax()]
    # Where the others keep moving, nothing would hold a tiny seed back from an epidemic.
    least = jnp.where(stuck | fed | (pure & origin.varied), smallest_seed(), 0.0)
    # A group without seeds stays so, unless all are: it may be cut off from the others.
    nudged = jnp.where(shares < least, least, seeds.T).T
    seeds = with_value(seeds, jnp.where(valid, nudged, 1 / len(shares)))
    x, nudged = space.seeded(seeds), space.mean_seeds(seeds)
    if origin.x is not None:
        x = jnp.where(pure | ~valid, x, exact)
    return Start(
        x=x,
        exact=jax.lax.stop_gradient(exact),
        seeds=seeds,
        shares=nudged,
        pure=pure,
        stuck=stuck,
        unreached=jnp.broadcast_to(least == 0, shares.shape),
        symmetric=_is_symmetric(system, x),
        first_step=_first_step(system, nudged),
        status=first_failure(
            failure(~traits.valid, Status.INVALID_MODEL), failure(~valid, Status.INVALID_INITIAL)
        ),
    )


def at_switch(system: System, origin: Start, x: Variables, were_stuck: Array, more: Array) -> Start:
    """The start of a period from the state x. A state may return if `more` periods follow."""
    shares = jax.lax.stop_gradient(system.shares(jnp.abs(x)))
    lost = minority_of(shares) < smallest_seed() / 2
    shares, floor = jnp.maximum(shares, smallest_seed() * lost), None
    if system.rarity.needs_floor:
        # What is left below the floor is error, and may be negative.
        x = jnp.where(lost & ~were_stuck, system.space.seeded(shares), x)
        floor = jnp.where(more, smallest_seed(), minority_of(shares))
    return origin._replace(
        x=x,
        shares=shares,
        symmetric=_is_symmetric(system, x),
        first_step=_first_step(system, shares),
        floor=floor,
    )


def _first_step(system: System, shares: Shares) -> Array:
    """So short that a tiny share of a state, if it is fed, does not outgrow its Jacobian."""
    return jax.lax.stop_gradient(1e-2 * jnp.sqrt(minority_of(shares)) / system.traits.rate_scale)


def _is_symmetric(system: System, x: Variables) -> Array:
    """Whether both x and the dynamics treat the states alike."""
    asymmetry = jnp.abs(system.rarity.asymmetry(system.space, x)).sum()
    return system.traits.symmetric & (asymmetry < 500 * jnp.finfo(x.dtype).eps)


def symmetrised(system: System, start: Start, x: Variables) -> Variables:
    """x made as symmetric as its start, lest rounding choose a side where that is unstable."""
    return x + jax.lax.stop_gradient(start.symmetric * system.rarity.asymmetry(system.space, x))


def with_value(derivatives_of: Array, value: ArrayLike) -> Array:
    """`value`, with the derivatives of another array."""
    return (derivatives_of - jax.lax.stop_gradient(derivatives_of)) + jax.lax.stop_gradient(value)


def hold(
    start: Start, minority: Array, quantity: Array, exact: ArrayLike, now: ArrayLike = False
) -> Array:
    """A quantity of a state, or its `exact` value at the start if the dynamics cannot leave.

    Its derivatives hold while the `minority` of that state is still small. That covers any growth
    up to a factor of 1e48; beyond it they are dropped.
    """
    held = with_value(jnp.where(is_linear(minority) | now, quantity, 0.0), exact)
    return jnp.where(start.stuck | now, held, quantity)


def is_linear(minority: Array) -> Array:
    """Whether a tiny seed is still so small that it has not changed the rest."""
    return minority < checks.by_precision(1e-12, 1e-3)


def held_state(system: System, start: Start, x: Variables, now: ArrayLike = False) -> Variables:
    """`hold` for the state itself."""
    return hold(start, system.minority(x), x, start.exact, now)
