"""One step of pseudo-arclength continuation, with the signs that betray a critical point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxbin.analysis.bifurcation.family import Family
from jaxbin.closures.dynamics import Dynamics, Variables, minority
from jaxbin.core.checks import by_precision
from jaxbin.core.compilation import compiled
from jaxbin.numerics.spectrum import arnoldi
from jaxbin.numerics.vectors import generic_vector

# What a step found. A fold turns back with an eigenvalue through zero. Where two branches cross,
# one of them changes stability, and at a pitchfork the other turns back without doing so.
NOTHING, FOLD, CROSSING, ABSORBING = range(4)

MAX_ATTEMPTS = 4000
LONGEST_STEP = 0.03
RESOLUTION = 4e-3
_E_FOLDS = 28.0  # with the longest step, a rare state may shrink to a sixth
_KRYLOV = 30


def pinned_share() -> float:
    """The share of the rare state at which the limit of an absorbing state is taken."""
    return by_precision(1e-8, 1e-3)


class Walker(NamedTuple):
    """A steady state x at the parameter p, and the unit tangent (dx, dp) of its branch.

    `sign` is that of det B, or 0 before the first step. `event` says what the last step passed.
    """

    x: Variables
    p: Array
    dx: Variables
    dp: Array
    step: Array
    sign: Array
    event: Array
    moved: Array
    finished: Array
    stalled: Array


def set_out(x: Any, p: Any, dx: Any, dp: Any, step: float = 0.0) -> Walker:
    """A walker that will first find its tangent at (x, p), or `step` from there along (dx, dp)."""
    x, p, dx, dp, length, sign = (jnp.asarray(v, float) for v in (x, p, dx, dp, step, 0.0))
    no = jnp.array(False)
    return Walker(x, p, dx, dp, length, sign, jnp.int32(NOTHING), no, no, no)


class _Newton(NamedTuple):
    x: Variables
    p: Array
    slope: Variables
    sign: Array
    hessenberg: Array
    rounds: Array
    converged: Array


@compiled(Family.work)
def advance(family: Family, walker: Walker, spectrum: bool) -> tuple[Walker, Array]:
    """Try one step. If `spectrum`, also return a Hessenberg matrix of B⁻¹ at the new point."""
    middle = Dynamics(family.problem)
    rare, share = walker.x.sum(1).argmin(), minority(walker.x)

    def dot(a: tuple[Array, Array], b: tuple[Array, Array]) -> Array:
        """The metric. It counts a rare state in e-folds, so no step takes it through zero."""
        states = jnp.vdot(a[0], b[0]) / jnp.vdot(middle.totals, middle.totals)
        rarity = a[0][rare].sum() * b[0][rare].sum() * (0.5 + (_E_FOLDS * share) ** -2)
        return states + rarity + a[1] * b[1] / family.width**2

    def unit(dx: Array, dp: Array) -> tuple[Array, Array]:
        length = jnp.sqrt(dot((dx, dp), (dx, dp)))
        return dx / length, dp / length

    heading = unit(walker.dx, walker.dp)
    p = walker.p + walker.step * heading[1]
    at_end = (p < family.bracket[0]) | (p > family.bracket[1])
    p = jnp.clip(p, family.bracket[0], family.bracket[1])
    length = jnp.where(at_end, (p - walker.p) / heading[1], walker.step)
    guess = walker.x + length * heading[0]

    def correct(newton: _Newton) -> _Newton:
        operator = Dynamics(family.at(newton.p)).linearise(newton.x)
        solver = operator.factoriser()[0](jnp.zeros(()))
        sides = jnp.stack([operator.residual(newton.x), family.slope(newton.x, newton.p)])
        back, slope = jax.vmap(solver.solve)(sides)
        off_plane = dot(heading, (newton.x + back - guess, newton.p - p))
        dp = jnp.where(at_end, 0.0, -off_plane / dot(heading, (slope, jnp.ones(()))))
        dx = back + dp * slope
        change = jnp.abs(dx[rare]).sum() / share + jnp.abs(dx).sum() + jnp.abs(dp) / family.width
        converged = change < by_precision(1e-7, 1e-3)
        hessenberg = newton.hessenberg
        if spectrum:
            probe = generic_vector(dx.shape) * jnp.abs(newton.x)
            hessenberg = jax.lax.cond(
                converged, lambda: arnoldi(solver.solve, probe, _KRYLOV), lambda: hessenberg
            )
        rounds = newton.rounds + 1
        return _Newton(
            newton.x + dx, newton.p + dp, slope, solver.sign(), hessenberg, rounds, converged
        )

    empty = jnp.zeros((_KRYLOV + 1, _KRYLOV))
    newton = jax.lax.while_loop(
        lambda newton: ~newton.converged & (newton.rounds < 8),
        correct,
        _Newton(guess, p, guess, walker.sign, empty, jnp.int32(0), jnp.array(False)),
    )
    dx, dp = unit(newton.slope, jnp.ones(()))
    cosine = dot(heading, (dx, dp))
    dx, dp = jnp.sign(cosine) * dx, jnp.sign(cosine) * dp
    fresh = walker.sign == 0
    turned, crossed = ~fresh & (dp * walker.dp < 0), ~fresh & (newton.sign != walker.sign)
    moved = (
        newton.converged
        & (newton.x.sum(1).min() > 0)
        & (middle.closure.signed | (newton.x.min() > -by_precision(1e-6, 1e-3)))
        & (newton.p >= family.bracket[0])
        & (newton.p <= family.bracket[1])
        & (fresh | (jnp.abs(cosine) > 0.95))
        & (~(turned | crossed) | (length <= RESOLUTION))
    )
    shrinking = dx[rare].sum() < 0
    absorbed = shrinking & middle.absorbing[1 - rare] & (minority(newton.x) < pinned_share())
    faded = shrinking & (minority(newton.x) < by_precision(1e-30, 1e-6))
    event = jnp.select([absorbed, turned & crossed, turned | crossed], [ABSORBING, FOLD, CROSSING])
    onward = Walker(
        newton.x,
        newton.p,
        dx,
        dp,
        jnp.clip(
            jnp.where(newton.rounds <= 4, 1.6, 1.0) * length, fresh * RESOLUTION, LONGEST_STEP
        ),
        newton.sign,
        event.astype(jnp.int32),
        moved,
        at_end | absorbed | faded,
        jnp.array(False),
    )
    stalled = length < by_precision(1e-9, 1e-4)
    retry = walker._replace(
        step=length / 2, event=jnp.int32(NOTHING), moved=moved, finished=stalled, stalled=stalled
    )
    return jax.tree.map(lambda a, b: jnp.where(moved, a, b), onward, retry), newton.hessenberg


def beside(before: Walker, after: Walker) -> tuple[Variables, Array]:
    """A first guess at the critical point that the step from `before` to `after` passed."""
    weight = jnp.where(after.event == ABSORBING, 1.0, 0.5)
    return weight * after.x + (1 - weight) * before.x, weight * after.p + (1 - weight) * before.p
