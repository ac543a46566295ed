"""Least squares for the scaling law, which is only approximate, and the errors that follow."""

from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float
from scipy import optimize, special

from jaxbin.core import checks
from jaxbin.core.status import SolverError, Status
from jaxbin.fitting.critical_law import POWERS, Column, Quantities
from jaxbin.fitting.gauss_newton import gauss_newton
from jaxbin.fitting.optimizers import Optimizer, follow_optimizer
from jaxbin.fitting.search import LONGEST_STEP, Goal, Search, Trial, Vector
from jaxbin.fitting.whitening import follow_whitened

_REWEIGHTINGS = 4
_MAX_STEPS, _MAX_GRADIENT_STEPS = 60, 1000
_SIGNIFICANCE = 0.01
_OVERFLOW = 1e30


class ScalingLaw(Protocol):
    """A law for the quantities `names`. Some of its constants, the `fields`, are `corrections`."""

    @property
    def names(self) -> tuple[str, ...]: ...
    @property
    def fields(self) -> tuple[str, ...]: ...
    @property
    def corrections(self) -> tuple[str, ...]: ...
    @property
    def correction_spread(self) -> float: ...
    @property
    def sizes(self) -> Column: ...
    def x(self, constants: Vector) -> Array | Column: ...
    def predict(self, constants: Vector) -> Float[Array, "runs quantities"]: ...


class ScalingProblem(NamedTuple):
    """The law, the data, and the user's `optimizer` if there is one."""

    ansatz: ScalingLaw
    observed: Quantities
    errors: Quantities | None
    optimizer: Optimizer | None


class Estimate(NamedTuple):
    constants: Vector
    covariance: Float[np.ndarray, "constants constants"]
    free: list[str]
    converged: bool
    corrected: bool


def estimate(
    problem: ScalingProblem, start: Vector, free: list[str], correction: bool | None
) -> Estimate:
    """The fit, with the corrections among `free` if asked or, for None, if the data call for it.

    Where they are left out, how far they would move the fit counts towards its covariance.
    """
    plain = _fit(problem, start, [name for name in free if name not in problem.ansatz.corrections])
    corrected = _fit(problem, plain.constants, free)
    if correction or (correction is None and _called_for(problem, plain, corrected)):
        return corrected
    bias = corrected.constants - plain.constants
    # A user's optimiser that falls short of the corrections leaves that part of the error wrong.
    converged = plain.converged and (corrected.converged or problem.optimizer is None)
    return plain._replace(covariance=plain.covariance + np.outer(bias, bias), converged=converged)


def goodness(problem: ScalingProblem, fit: Estimate) -> tuple[float | None, float | None]:
    """The least χ² per degree of freedom under the data's own errors, and its p-value."""
    if problem.errors is None:
        return None, None
    best = _minimise(problem, fit.constants, fit.free, problem.errors).best
    freedom = problem.errors.size - len(fit.free)
    reduced = float(np.sum(best.residuals[: problem.errors.size] ** 2) / freedom)
    # The quantities of one run may be fully correlated, so together they count as one.
    modes = freedom / problem.errors.shape[1]
    return reduced, float(special.chdtrc(modes, modes * reduced))


def _called_for(problem: ScalingProblem, plain: Estimate, corrected: Estimate) -> bool:
    """Whether the corrections differ from zero by Wald's test, or the fit is poor without them."""
    tested = np.isin(problem.ansatz.fields, list({*corrected.free} - {*plain.free}))
    values, covariance = corrected.constants[tested], corrected.covariance[tested]
    wald = special.chdtrc(values.size, values @ np.linalg.lstsq(covariance[:, tested], values)[0])
    chances = (wald, goodness(problem, plain)[1])
    return corrected.converged and any(p is not None and p < _SIGNIFICANCE for p in chances)


def _fit(problem: ScalingProblem, start: Vector, free: list[str]) -> Estimate:
    """Fit the `free` constants, alternating between the best fit and the weights it implies."""
    constants, prediction = start, np.asarray(_linearise(problem.ansatz, start)[1], float)
    moving, corrected = np.isin(problem.ansatz.fields, free), problem.ansatz.corrections[0] in free
    for _ in range(_REWEIGHTINGS):
        search = _minimise(problem, constants, free, _scatter(problem, constants, prediction, free))
        constants, prediction = (
            _with(constants, moving, search.best.coordinates),
            search.best.prediction,
        )
    return Estimate(constants, _covariance(search.best, moving), free, search.converged, corrected)


def _with(constants: Vector, moving: np.ndarray, values: Vector) -> Vector:
    changed = constants.copy()
    changed[moving] = values
    return changed


def _scatter(
    problem: ScalingProblem, constants: Vector, prediction: Quantities, free: list[str]
) -> Quantities:
    """The errors of the data, and what the law leaves out, sized to explain the residuals.

    The terms left out grow with the distance from the critical point and fall with the size.
    Without them the least valid points, which are often the most precise, would decide the fit.
    """
    ansatz, observed, errors = problem.ansatz, problem.observed, problem.errors
    scale = np.where([POWERS[name] for name in ansatz.names], observed, 1 / 3)
    if errors is None:
        errors, neglected = checks.by_precision(1e-6, 1e-3) * scale, scale
    else:
        first = (1 + np.abs(ansatz.x(constants))) / np.sqrt(ansatz.sizes)
        neglected = scale * first[:, None] ** (2 if ansatz.corrections[0] in free else 1)
    squares, freedom = (prediction - observed) ** 2, max(observed.size - len(free), 1)

    def excess(share: float) -> float:
        return np.sum(squares / (errors**2 + (share * neglected) ** 2)) - freedom

    if not np.isfinite(excess(0)) or not np.isfinite(neglected).all():
        raise _no_law()
    most = 2 * np.sqrt(np.sum(squares / neglected**2) / freedom)
    return np.hypot(errors, neglected * (optimize.brentq(excess, 0, most) if excess(0) > 0 else 0))


def _minimise(
    problem: ScalingProblem, start: Vector, free: list[str], scatter: Quantities
) -> Search:
    """The residuals have a row for each number, then one for each constant's prior."""
    moving = np.isin(problem.ansatz.fields, free)
    priors = np.diag(np.isin(free, problem.ansatz.corrections) / problem.ansatz.correction_spread)

    def evaluate(values: Vector) -> Trial | None:
        vector = _with(start, moving, values)
        slopes, prediction = (np.asarray(a, float) for a in _linearise(problem.ansatz, vector))
        residuals = np.append((prediction - problem.observed) / scatter, priors @ values)
        jacobian = np.vstack([*(slopes[..., moving] / scatter[..., None]), priors])
        # Far from the data the law overflows, and its slopes may do so first.
        usable = np.abs(np.append(residuals, jacobian)).max() < _OVERFLOW
        if not usable:
            return None
        return Trial(values, prediction, residuals, residuals @ jacobian, jacobian)

    def distance(trial: Trial) -> float:
        assert trial.jacobian is not None
        step = np.linalg.lstsq(trial.jacobian, trial.residuals)[0]
        move = float(np.linalg.norm(trial.jacobian @ step)) / checks.by_precision(0.02, 0.1)
        # Without a transition the loss falls ever more slowly, along a valley that has no end.
        return max(move, float(np.linalg.norm(step)) / LONGEST_STEP)

    if (first := evaluate(start[moving])) is None:
        raise _no_law()
    goal = Goal(distance, aim=1)
    if problem.optimizer is None:
        follow_optimizer(search := Search(evaluate, first, goal, _MAX_STEPS), gauss_newton())
    else:
        search = Search(evaluate, first, goal, _MAX_GRADIENT_STEPS)
        follow_whitened(search, problem.optimizer)
    return search


def _no_law() -> SolverError:
    return SolverError(
        "The scaling law cannot be evaluated near these data. Check that they lie around a "
        "continuous transition of this kind, and that their errors are of a sensible size.",
        Status.NOT_CONVERGED,
    )


@eqx.filter_jit
def _linearise(ansatz: ScalingLaw, vector: Vector) -> tuple[Array, Array]:
    return jax.jacfwd(lambda v: (ansatz.predict(v),) * 2, has_aux=True)(vector)


def _covariance(best: Trial, moving: np.ndarray) -> np.ndarray:
    """The jackknife over runs, raised to the covariance of independent numbers where it is less.

    Quantities from one run are correlated, and leaving out whole runs allows for that. But with
    few runs the jackknife alone is sometimes small by chance.
    """
    assert best.jacobian is not None
    runs, quantities = best.prediction.shape
    count = runs * quantities
    basis, strengths, directions = np.linalg.svd(best.jacobian, full_matrices=False)
    rows = basis[:count].reshape(runs, quantities, -1)
    pulls = np.einsum("rqc,rq->rc", rows, best.residuals[:count].reshape(runs, quantities))
    without = np.eye(len(strengths)) - np.einsum("rqc,rqd->rcd", rows, rows)
    shifts = np.einsum("rcd,rd->rc", np.linalg.pinv(without, rtol=1e-8, hermitian=True), pulls)
    # In this basis independent numbers have unit covariance.
    variances, axes = np.linalg.eigh(shifts.T @ shifts * (runs - 1) / runs)
    root = directions.T / np.maximum(strengths, 1e-100) @ axes * np.sqrt(np.maximum(variances, 1))
    covariance = np.zeros((moving.size, moving.size))
    covariance[np.ix_(moving, moving)] = root @ root.T
    return covariance
