"""The search for a transition of a known kind, as one program that `jit` and `vmap` can trace."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxbin.analysis.bifurcation.arclength import (
    ABSORBING,
    MAX_ATTEMPTS,
    RESOLUTION,
    Position,
    advance,
    guess_between,
    start_branch,
)
from jaxbin.analysis.bifurcation.family import Family
from jaxbin.analysis.bifurcation.locate import Root, Target, converge, pinning, target_near
from jaxbin.analysis.bifurcation.thresholds import Background, invade, regula_falsi
from jaxbin.analysis.limit import find_limit
from jaxbin.analysis.residents import present_in
from jaxbin.closures.space import Shares
from jaxbin.core.checks import by_precision
from jaxbin.core.compilation import compiled
from jaxbin.core.status import Status, failure, first_failure
from jaxbin.models._move_graph import States

_FINE = RESOLUTION / 64  # there is no second try here, so Newton's method must start close


class Nearest(NamedTuple):
    """A `guess` at a point, the states that its branch keeps `empty`, and its `rarest` set."""

    guess: Root
    empty: States
    rarest: States


class _Seen(NamedTuple):
    """The `best` point so far, its `distance`, the span of all, and whether any event was met."""

    best: Nearest
    distance: Array
    low: Array
    high: Array
    any_event: Array


@compiled
def search(
    family: Family, wanted: Shares, *, event: int, to_start: bool
) -> tuple[Root, Target, States, Array]:
    """The point where an event happens, its target, the states that stay empty, and a status.

    It walks in from both ends of the bracket. If it keeps `to_start`, it takes the point nearest to
    the shares `wanted`; otherwise all the points that it meets must be at one value.
    """

    def step(family: Family, before: Position, seen: _Seen) -> tuple[Position, _Seen]:
        after = advance(family, before, False)[0]
        # A change of sign among states that are unstable or frozen is no transition.
        met = after.event * ((before.sign > 0) | (after.sign > 0))
        here, match = (
            Nearest(guess_between(before, after), family.empty, after.rarest),
            met == event,
        )
        gap = jnp.where(match, jnp.abs(after.shares - wanted).sum(), jnp.inf)
        margin, p = RESOLUTION * after.unit, here.guess[1]
        # The branch is unstable past a crossing, and may freeze, where rounding fakes more of them.
        unstable = match & (after.sign < 0) & (after.dp * before.dp > 0)
        return after._replace(finished=after.finished | unstable), _Seen(
            best=jax.tree.map(lambda a, b: jnp.where(gap < seen.distance, a, b), here, seen.best),
            distance=jnp.minimum(gap, seen.distance),
            low=jnp.where(match, jnp.minimum(seen.low, p + margin), seen.low),
            high=jnp.where(match, jnp.maximum(seen.high, p - margin), seen.high),
            any_event=seen.any_event | (met > 0),
        )

    weights, every = family.default_weights(), family.structure.graph.every

    def walk(seen: _Seen, index: Array) -> tuple[_Seen, Array]:
        end = family.bracket[index % 2]
        origin = family.origin(end) if to_start else family.mixed(weights[index // 2], end)
        limit = find_limit(family.near(end).system, origin, closable=every)
        within = family.without(limit.empty)
        position = start_branch(within, limit.x, end, 0 * limit.x, 1 - 2 * (index % 2))
        position = position._replace(
            resolution=0 * position.resolution + _FINE,
            finished=(limit.status != 0) | ~limit.isolated,
        )
        seen = jax.lax.while_loop(
            lambda carry: ~carry[1].finished & (carry[0] < MAX_ATTEMPTS),
            lambda carry: (carry[0] + 1, *step(within, *carry[1:])),
            (0, position, seen),
        )[2]
        return seen, limit.status

    far = jnp.full((), jnp.inf, float)
    middle = Nearest((family.middle.space.mixed(), family.bracket.mean()), family.empty, every)
    seen, statuses = jax.lax.scan(
        walk,
        _Seen(middle, far, far, -far, jnp.array(False)),
        jnp.arange(2 * (to_start or len(weights))),
    )
    (guess, empty, rarest), within = seen.best, family.without(seen.best.empty)
    target = pinning(family, rarest) if event == ABSORBING else target_near(within, guess, event)
    bad_input = (statuses == Status.INVALID_MODEL) | (statuses == Status.INVALID_INITIAL)
    status = first_failure(
        (bad_input * statuses).max(),
        failure(jnp.isinf(seen.distance) & seen.any_event, Status.WRONG_KIND),
        failure(jnp.isinf(seen.distance), Status.NO_TRANSITION),
        failure((not to_start) & (seen.high > seen.low), Status.SEVERAL_TRANSITIONS),
    )
    return converge(within, guess, target)[0], target, empty, status


@compiled
def search_threshold(family: Family) -> tuple[Array, Background, Array]:
    """A zero of the growth rate among the user's start, its background, and whether there is one.

    It is that of the smallest set that the start lacks, or else of the one with the seed state.
    """
    graph, closed = family.structure.graph, family.structure.closed
    reached = graph.reach(present_in(family.middle, family.origin(family.bracket[0])))
    lacked, has_seed = ~(closed & reached).any(1), closed[:, family.structure.seed]
    rank = (2 * lacked + has_seed) * len(reached) - closed.sum(1)
    background = Background(closed[jnp.where(closed.any(1), rank, -jnp.inf).argmax()])

    def growth(p: Array) -> Array:
        trial = invade(family, background, p)
        return jnp.where(trial.status == 0, trial.rate / trial.scale, jnp.nan)

    value, found = regula_falsi(growth, family.bracket, by_precision(1e-7, 1e-3))
    return value, background, found & closed.any()
