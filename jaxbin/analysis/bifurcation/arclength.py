"""One step of pseudo-arclength continuation, with the signs that betray a critical point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxbin.analysis.bifurcation.family import E_FOLDS, Family, Local
from jaxbin.analysis.bifurcation.stages import Stages
from jaxbin.closures.space import Variables
from jaxbin.closures.system import System
from jaxbin.core.checks import by_precision, float_dtype, numpy_for
from jaxbin.core.compilation import compiled, compiled_quickly, on_host, repeat
from jaxbin.numerics.averages import ratio
from jaxbin.numerics.spectrum import arnoldi

# What a step found. A fold turns back with an eigenvalue through zero. Where two branches cross,
# one of them changes stability, and at a pitchfork the other turns back without doing so.
NOTHING, FOLD, CROSSING, ABSORBING = range(4)

MAX_ATTEMPTS = 4000
LONGEST_STEP = 0.03
RESOLUTION = 4e-3

_DESCRIBED = ("unit", "rate_scale", "shares", "active_links", "flips")

Change = tuple[Variables, Array]


def pinned_share() -> float:
    """The share of the rare state at which the limit of an absorbing state is taken."""
    return by_precision(1e-8, 1e-3)


class Position(NamedTuple):
    """A steady state x at the parameter p, and the unit tangent (dx, dp) of its branch.

    `unit` is a large change of p here. `sign` is that of det B, or 0 before the first step. `event`
    says what the last step passed, which a step longer than `resolution` may not do.
    `rarest` is the closed-out set with the least share, which is what an absorbing event empties.
    `flips` sums up the rates: the share of each kind of flip in a few fixed states.
    """

    x: Variables
    p: Array
    dx: Variables
    dp: Array
    step: Array
    resolution: Array
    sign: Array
    unit: Array
    rate_scale: Array
    shares: Array
    active_links: Array
    flips: Array
    rarest: Bool[Array, " states"]
    event: Array
    moved: Array
    finished: Array
    stalled: Array
    stages: Stages | None


def start_branch(family: Family, x: Any, p: Any, dx: Any, dp: Any, step: float = 0.0) -> Position:
    """A position that first finds its tangent at (x, p), or a `step` from there along (dx, dp)."""
    xp, no = numpy_for(x, p, dp), np.False_
    x, p, dx, dp, step, resolution, sign = (
        xp.asarray(value, float_dtype()) for value in (x, p, dx, dp, step, RESOLUTION, 0)
    )
    return Position(
        x=x,
        p=p,
        dx=dx,
        dp=dp,
        step=step,  # type: ignore[arg-type]
        resolution=resolution,
        sign=sign,
        **_describe(family.near(p), x),
        rarest=~family.structure.graph.every,  # type: ignore[arg-type]
        event=np.int32(NOTHING),  # type: ignore[arg-type]
        moved=no,  # type: ignore[arg-type]
        finished=no,  # type: ignore[arg-type]
        stalled=no,  # type: ignore[arg-type]
        stages=family.structure.stages,
    )


@compiled_quickly
def _describe(local: Local, x: Variables) -> dict[str, Array]:
    """The fields of a `Position` that follow from its state and its parameter."""
    system = local.system
    pure = jnp.eye(len(system.traits.absorbing))
    flips = jax.vmap(lambda p: local.untimed(system.fluxes(system.space.seeded(p)).sum(-1)))(
        (pure + pure.mean(0)) / 2
    )
    values = (local.unit(x), system.traits.rate_scale, system.shares(x), system.observe(x)[1])
    return dict(zip(_DESCRIBED, (*values, ratio(flips, flips.sum())), strict=True))


class _Newton(NamedTuple):
    """The corrector. It keeps to the plane through `guess` that is normal to `heading`."""

    x: Variables
    p: Array
    guess: Change
    heading: Change
    length: Array
    at_end: Array
    slope: Variables
    sign: Array
    hessenberg: Array
    described: dict[str, Array]
    rounds: Array
    converged: Array
    running: Array


def advance(family: Family, position: Position, spectrum: bool) -> tuple[Position, Array]:
    """Try one step. If `spectrum`, also return a Hessenberg matrix of B⁻¹ at the new point."""

    def correct(newton: _Newton) -> _Newton:
        return _correct(family.near(newton.p), position, newton, spectrum=spectrum)

    newton = _predict(family.middle, family.bracket, position)
    newton = repeat(lambda newton: newton.running, correct, newton, family)
    closed = family.structure.closed & ~family.empty
    onward = _accept_or_retry(family.middle, family.bracket, closed, position, newton)
    return on_host(onward), newton.hessenberg


def _shares(system: System, position: Position, x: Variables) -> Array:
    """The shares as a step sees them."""
    shares = system.shares(x)
    return shares if position.stages is None else position.stages.evened(shares)


def _filled(system: System, position: Position, x: Variables) -> Array:
    """The shares, with 1 for the states that stay empty, so that those never count as rare."""
    empty, shares = system.surface.empty, _shares(system, position, x)
    return shares if empty is None else jnp.where(empty, 1.0, shares)


def _dot(system: System, position: Position, a: Change, b: Change) -> Array:
    """The metric. It counts a rare state in e-folds, so no step takes it through zero."""
    rare = _filled(system, position, position.x).argmin()
    of_a, of_b, here = (_shares(system, position, x) for x in (a[0], b[0], position.x))
    if position.stages is None:
        states = jnp.vdot(a[0], b[0]) / jnp.vdot(system.space.totals, system.space.totals)
    else:
        states = jnp.vdot(of_a @ position.stages.members, of_b @ position.stages.members)
    rarity = of_a[rare] * of_b[rare] * (0.5 + (E_FOLDS * here[rare]) ** -2)
    return states + rarity + (a[1] / position.unit) * (b[1] / position.unit)


def _normalised(system: System, position: Position, change: Change) -> Change:
    length = jnp.sqrt(_dot(system, position, change, change))
    return change[0] / length, change[1] / length


@compiled_quickly
def _predict(system: System, bracket: Array, position: Position) -> _Newton:
    dx, dp = heading = _normalised(system, position, (position.dx, position.dp))
    beyond = position.p + position.step * dp
    p = jnp.clip(beyond, *bracket)
    length = jnp.where(p != beyond, (p - position.p) / dp, position.step)
    size = system.methods.krylov_size
    x, empty, no = position.x + length * dx, jnp.zeros((size + 1, size)), jnp.array(False)
    return _Newton(
        x=x,
        p=p,
        guess=(x, p),
        heading=heading,
        length=length,
        at_end=p != beyond,
        slope=x,
        sign=position.sign,
        hessenberg=empty,
        described={name: getattr(position, name) for name in _DESCRIBED},
        rounds=jnp.int32(0),
        converged=no,
        running=~no,
    )


@compiled
def _correct(local: Local, position: Position, newton: _Newton, *, spectrum: bool) -> _Newton:
    system, (x, p) = local.system, newton[:2]
    operator = system.linearise(x)._replace(accuracy=1e-8)
    solver = operator.solver(differentiable=False)
    back, slope = jax.vmap(solver.solve)(jnp.stack([operator.residual(x), local.slope(x)]))
    off_plane, along = (
        _dot(system, position, newton.heading, change)
        for change in ((x + back - newton.guess[0], p - newton.guess[1]), (slope, jnp.ones(())))
    )
    dp = jnp.where(newton.at_end | (newton.length == 0), 0.0, -off_plane / along)
    back, slope = system.confined(back), system.confined(slope)
    dx = back + dp * slope
    change = (system.shares(jnp.abs(dx)) / jnp.abs(_filled(system, position, position.x))).sum()
    change += jnp.abs(dp) / (position.unit + 1e-3 * jnp.abs(p))
    converged, hessenberg = change < by_precision(1e-7, 1e-3), newton.hessenberg
    if spectrum:
        probe = system.space.generic_vector() * jnp.abs(x)
        hessenberg = jax.lax.cond(
            converged,
            lambda: arnoldi(lambda v: system.confined(solver.solve(v)), probe, hessenberg.shape[1]),
            lambda: hessenberg,
        )
    return newton._replace(
        x=x + dx,
        p=p + dp,
        slope=slope,
        sign=jax.lax.cond(converged, solver.sign, lambda: newton.sign),
        hessenberg=hessenberg,
        described=_describe(local, x + dx),
        rounds=newton.rounds + 1,
        converged=converged,
        running=~converged & (newton.rounds < 7) & jnp.isfinite(change),
    )


@compiled_quickly
def _accept_or_retry(
    system: System,
    bracket: Array,
    closed: Bool[Array, "sets states"],
    position: Position,
    newton: _Newton,
) -> Position:
    """The corrected position; or, if it has left its branch, the old one with a shorter step."""
    dx, dp = _normalised(system, position, (newton.slope, jnp.ones(())))
    cosine = _dot(system, position, newton.heading, (dx, dp))
    shares = _filled(system, position, newton.x)
    dx, dp = jnp.sign(cosine) * dx, jnp.sign(cosine) * dp
    drifted = (newton.x - newton.guess[0], newton.p - newton.guess[1])
    fresh = position.sign == 0
    turned, crossed = ~fresh & (dp * position.dp < 0), ~fresh & (newton.sign != position.sign)
    moved = (
        newton.converged
        & (shares.min() > 0)
        & (system.methods.signed | (newton.x.min() > -by_precision(1e-6, 1e-3)))
        & (newton.p >= bracket[0])
        & (newton.p <= bracket[1])
        & (fresh | (jnp.abs(cosine) > 0.95))
        # A long way from the guess, Newton's method has found another branch.
        & (fresh | (_dot(system, position, drifted, drifted) < (newton.length / 2 + 1e-7) ** 2))
        # Limit the change of the rates too, since they can change greatly while the state does not.
        & (
            (jnp.abs(newton.described["flips"] - position.flips).sum() < 0.4)
            | (newton.length < 1e-7)
        )
        & (~(turned | crossed) | (newton.length <= position.resolution))
    )
    sizes = jnp.where(closed.any(1), closed @ shares, jnp.inf)
    changes = _shares(system, position, dx)
    rarest = closed[sizes.argmin()]
    absorbed = (rarest @ changes < 0) & (sizes.min() < pinned_share())
    faded = (changes[shares.argmin()] < 0) & (shares.min() < by_precision(1e-30, 1e-6))
    event = jnp.select([absorbed, turned & crossed, turned | crossed], [ABSORBING, FOLD, CROSSING])
    step = jnp.where(newton.rounds <= 4, 1.6, 1.0) * newton.length
    step = jnp.clip(step, (newton.length == 0) * RESOLUTION, LONGEST_STEP)
    finished, stalled = newton.at_end | absorbed | faded, newton.length < by_precision(1e-11, 1e-4)
    onward = Position(
        x=newton.x,
        p=newton.p,
        dx=dx,
        dp=dp,
        step=step,
        resolution=position.resolution,
        sign=newton.sign,
        **newton.described,
        rarest=rarest,
        event=event.astype(jnp.int32),
        moved=moved,
        finished=finished,
        stalled=jnp.array(False),
        stages=position.stages,
    )
    retry = position._replace(
        step=newton.length / 2, event=jnp.int32(0), moved=moved, finished=stalled, stalled=stalled
    )
    return jax.tree.map(lambda a, b: jnp.where(moved, a, b), onward, retry)


def guess_between(before: Position, after: Position) -> Change:
    """A first guess at the critical point that the step from `before` to `after` passed."""
    weight = ((1 + (after.event == ABSORBING)) / 2).astype(float_dtype())
    return weight * after.x + (1 - weight) * before.x, weight * after.p + (1 - weight) * before.p
