"""The weak-selection limit of a game on a regular graph."""

from __future__ import annotations

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbin.core import checks
from jaxbin.core.compilation import compiled
from jaxbin.core.failure import reports_failure
from jaxbin.core.result import Result
from jaxbin.core.status import Status, failure, first_failure
from jaxbin.core.support import Call
from jaxbin.core.types import Numbers
from jaxbin.models._base import Model
from jaxbin.models._cells import list_cells
from jaxbin.models._features import require_support
from jaxbin.models._games import Game
from jaxbin.models._parameters import in_domains
from jaxbin.models._rates import as_model, evaluate
from jaxbin.models._scheme import Scheme
from jaxbin.networks.degrees import Degrees, as_degrees
from jaxbin.networks.types import Graph
from jaxbin.numerics.control import Scalar, Step
from jaxbin.numerics.derivatives import Derivatives, derivatives_of
from jaxbin.numerics.integration import Times
from jaxbin.numerics.ode import ODE, SMALL_STEPS, Stepper, solve_small


class Replicator(Result):
    """What `replicator` returns.

    Attributes:
        ts: The times that were asked for.
        density: The share of nodes that play strategy 1, at each time.
        equilibrium: The density of the mixed equilibrium, if the game has one. Otherwise it is the
            strategy that wins, 0 or 1.
        stable: Whether that equilibrium attracts. A mixed one that does not divides the starts from
            which each strategy wins.
        status: 0, or the `Status` of a failure if you passed `throw=False`.
    """

    ts: Float[Array, " times"]
    density: Float[Array, " times"]
    equilibrium: Float[Array, ""]
    stable: Bool[Array, ""]
    status: Int[Array, ""]


@reports_failure
def replicator(
    model: Game, network: Degrees | Graph, ts: Numbers, *, initial: ArrayLike, throw: bool = True
) -> Replicator:
    """Solve the replicator equation of a game on a regular network, under weak selection.

    This is the pair approximation to first order in the selection s. With the degree k and the
    payoff [[a, b], [c, d]], the share m of strategy 1 follows::

        dm/dt = (s/2)·(k − 2)/(k − 1)·m(1 − m)·[k(c − a) + (a − b − c + d)(1 + (k − 2)m)]

    Args:
        model: A `models.Game`.
        network: A `Degrees` or a graph in which every node has the same degree, of at least 3.
        ts: The times at which to report, in increasing order. The dynamics always start at time 0.
        initial: The share of nodes that start with strategy 1.
        throw: Whether a failure raises `SolverError`. If False, the result holds NaN and its
            `status` says why.

    Returns:
        A `Replicator`, with the `density` at each time and the game's `equilibrium`.

    Example:
        Defectors take over a prisoner's dilemma:

        >>> import jaxbin as jb
        >>> game = jb.models.Game.prisoners_dilemma(benefit=1.25, cost=0.25, selection=0.02)
        >>> result = jb.replicator(game, jb.Degrees.regular(4), [0, 200, 600], initial=0.3)
        >>> print(result.density.round(2), result.equilibrium)
        [0.3  0.62 0.96] 1.0
    """
    require_support(Call.REPLICATOR, model, network)
    if not isinstance(model, Game):
        raise TypeError(f"replicator needs a jaxbin.models.Game, not {model!r:.80}.")
    degrees = as_degrees(network).degrees
    if len(degrees) > 1 or degrees[0] < 3:
        raise ValueError(
            "replicator holds on regular networks of degree 3 or more. For any other network, use "
            "solve with closure='pa'."
        )
    initial = checks.number("initial", initial, 0, 1)
    arguments = (_plain_game(model, degrees), float(degrees[0]), checks.times(ts), initial)
    return _replicator(*arguments, derivatives=derivatives_of(arguments, SMALL_STEPS))


def _plain_game(model: Game, degrees: np.ndarray) -> Model:
    """The `Game` with this payoff and selection, unless a subclass has changed its rates."""
    given = as_model(model)
    plain = as_model(Game(model.payoff, model.selection))
    if type(model) is Game:
        return plain
    q = list_cells(degrees, 2)[1][1:].astype(float)
    k, same = np.full(q.shape[1], float(degrees[0])), np.True_
    (own, pairs), (plain_own, plain_pairs) = (evaluate(m, Scheme(), k, q) for m in (given, plain))
    for theirs, ours in zip((own, *pairs), (plain_own, *plain_pairs), strict=True):
        theirs = 0.0 if theirs is None else theirs
        same &= ~(abs(theirs - ours) > checks.by_precision(1e-12, 1e-6)).any()
    message = (
        f"replicator's equation holds for the rates of a Game, and {type(model).__name__} changes "
        "them. Use solve."
    )
    return checks.require(plain, same, message)


class _LogOdds(ODE):
    """The state is how far the log-odds of m have changed. That changes at `at_zero + slope·m`."""

    initial: Array
    at_zero: Array
    slope: Array
    stepper: ClassVar[Stepper] = Stepper.EXPLICIT

    def drift(self, t: Scalar, y: Array) -> Array:
        return self.at_zero + self.slope * self.observe(t, y)

    def tidy(self, y: Array) -> Array:
        return y

    def error(self, step: Step) -> Scalar:
        return jnp.abs(step.estimate) / (checks.by_precision(1e-10, 1e-5) * (1 + jnp.abs(step.y1)))

    def observe(self, t: Scalar, y: Array) -> Array:
        """m, in a form that is exact at m = 0 and m = 1."""
        bound = checks.by_precision(300, 40)
        grown = self.initial * jnp.exp(jnp.clip(y, -bound, bound))
        return grown / (1 - self.initial + grown)


@compiled
def _replicator(
    game: Any, k: float, ts: Array, initial: Array, *, derivatives: Derivatives
) -> Replicator:
    (a, b), (c, d) = game.payoff
    mixing = a - b - c + d
    at_zero, slope = k * (c - a) + mixing, (k - 2) * mixing
    speed = game.selection * (k - 2) / (2 * (k - 1))

    time_scale = 1 / (speed * (jnp.abs(at_zero) + jnp.abs(slope)) + 1e-30)
    equations = _LogOdds(initial, speed * at_zero, speed * slope)
    run = solve_small(
        equations, 0.0 * speed, Times(ts, len(ts)), 0.01 * time_scale, time_scale, derivatives
    )
    mixed, advantage = at_zero * (at_zero + slope) < 0, at_zero + slope / 2
    pure = jnp.where(advantage == 0, initial, 1.0 * (advantage > 0))
    return Replicator(
        ts=ts,
        density=run.samples.values,
        equilibrium=jnp.where(mixed, -at_zero / jnp.where(mixed, slope, 1.0), pure),
        stable=jnp.where(mixed, slope < 0, advantage != 0),
        status=first_failure(failure(~in_domains(game), Status.INVALID_MODEL), run.status),
    )
