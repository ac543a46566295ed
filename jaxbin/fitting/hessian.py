"""The objective for a log-likelihood that is a plain function of the model, and needs no solve."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array

from jaxbin.core.compilation import compiled
from jaxbin.core.status import Status
from jaxbin.core.tracing import TracedFunction, trace
from jaxbin.fitting.errors import Square
from jaxbin.fitting.forward import newton_move
from jaxbin.fitting.guess import Guess
from jaxbin.fitting.objective import Objective, negligible_in_errors, ridge
from jaxbin.fitting.search import Goal, Jacobian, Trial, Vector
from jaxbin.models._parameters import with_array_leaves


@dataclasses.dataclass(frozen=True)
class HessianObjective(Objective):
    """Minus a `log_likelihood`, which is traced and also returns a status.

    A trial's Jacobian is a square root of the information, so a Gauss–Newton step is Newton's. The
    Hessian is taken in the values and not in the coordinates, so that it holds near a bound too.
    """

    log_likelihood: Callable[[Guess], tuple[Array, Array]]

    @property
    def goal(self) -> Goal:
        return Goal(lambda trial: newton_move(self, trial, negligible_in_errors()), aim=1e-3)

    @property
    def most_singly(self) -> int:
        return len(self.unknowns)

    def status(self, values: Vector) -> int:
        return int(_expansion(self._traced, values)[0])

    def require_possible(self, values: Vector) -> None:
        if not np.isfinite(_expansion(self._traced, values)[1]):
            model = self.unknowns.at(values).model
            raise ValueError(f"The data are impossible at the start of the fit, {model!r}.")

    def trial(self, coordinates: Vector, values: Vector, slopes: Vector) -> Trial | None:
        status, *terms = _expansion(self._traced, values)
        loss, gradient, hessian = (-np.asarray(term, float) for term in terms)
        if status != Status.OK or not all(np.isfinite(term).all() for term in terms):
            return None
        residuals, root = _as_squares(gradient, hessian)
        return Trial(
            coordinates, np.zeros(0), residuals, gradient * slopes, root * slopes, value=float(loss)
        )

    def lengths(self, trial: Trial) -> Vector:
        return np.linalg.norm(self.jacobian(trial), axis=0)

    def jacobian(self, trial: Trial, progress: bool | None = None) -> Jacobian:
        assert trial.jacobian is not None
        return trial.jacobian

    @functools.cached_property
    def _traced(self) -> TracedFunction:
        given = self.unknowns.given
        return trace(
            lambda rest, values: self.log_likelihood(self.unknowns.at(values, rest)),
            given._replace(model=with_array_leaves(given.model)),
            (len(self.unknowns),),
        )


@compiled
def _expansion(log_likelihood: TracedFunction, values: Array) -> tuple[Array, Array, Array, Array]:
    def gradient(values: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        (value, status), slopes = jax.value_and_grad(log_likelihood, has_aux=True)(values)
        return slopes, (status, value, slopes)

    hessian, lower = jax.jacfwd(gradient, has_aux=True)(values)
    return *lower, hessian


def _as_squares(gradient: Vector, hessian: Square) -> tuple[Vector, Square]:
    """r and R such that Rᵀ·r is the gradient, and Rᵀ·R the Hessian made positive."""
    # A rate that explains no move has a slope but no curvature. Its error is then one over that.
    hessian = hessian + np.diag(gradient**2 * (hessian.diagonal() == 0))
    lengths = np.sqrt(np.abs(hessian.diagonal()))
    units = np.where(lengths > 0, lengths, 1)
    curvatures, axes = np.linalg.eigh(hessian / units / units[:, None])
    strengths = np.maximum(np.sqrt(np.abs(curvatures)), ridge() / 10)
    return gradient / units @ axes / strengths, strengths[:, None] * axes.T * lengths
