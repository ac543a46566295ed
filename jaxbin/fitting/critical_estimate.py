"""Least squares for the scaling law, which is only approximate, and the errors that follow."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import optimize, special

from jaxbin.core import checks
from jaxbin.fitting.critical_law import CORRECTIONS, POWERS, Ansatz, Constants, Table
from jaxbin.fitting.gauss_newton import GAUSS_NEWTON

_REWEIGHTINGS = 4
_MAX_STEPS = 60
_SIGNIFICANCE = 0.01
# Corrections are of order 1. A wide prior only stops those that the data cannot see from drifting.
_CORRECTION_SPREAD = 10.0

Vector = Float[np.ndarray, " constants"]


class Problem(NamedTuple):
    ansatz: Ansatz
    observed: Table
    errors: Table | None


class Estimate(NamedTuple):
    constants: Constants
    covariance: Float[np.ndarray, "constants constants"]
    free: list[str]
    converged: bool

    @property
    def corrected(self) -> bool:
        return CORRECTIONS[0] in self.free


class _Line(NamedTuple):
    """Weighted residuals and their Jacobian: a row for each number, then one for each prior."""

    vector: Vector
    prediction: Table
    residuals: np.ndarray
    jacobian: np.ndarray


def estimate(
    problem: Problem, start: Constants, free: list[str], correction: bool | None
) -> Estimate:
    """The fit, with the corrections among `free` if asked or, for None, if the data call for it.

    Where they are left out, how far they would move the fit counts towards its covariance.
    """
    plain = _fit(problem, start, [name for name in free if name not in CORRECTIONS])
    corrected = _fit(problem, plain.constants, free)
    if correction or (correction is None and _called_for(problem, plain, corrected)):
        return corrected
    bias = np.subtract(corrected.constants, plain.constants)
    return plain._replace(covariance=plain.covariance + np.outer(bias, bias))


def goodness(problem: Problem, fit: Estimate) -> tuple[float | None, float | None]:
    """The least χ² per degree of freedom under the data's own errors, and its p-value."""
    if problem.errors is None:
        return None, None
    moving = np.isin(Constants._fields, fit.free)
    line, _ = _descend(problem, np.array(fit.constants), moving, problem.errors)
    freedom = problem.errors.size - len(fit.free)
    reduced = float(np.sum(line.residuals[: problem.errors.size] ** 2) / freedom)
    # The quantities of one run may be fully correlated, so together they count as one.
    modes = freedom / problem.errors.shape[1]
    return reduced, float(special.chdtrc(modes, modes * reduced))


def _called_for(problem: Problem, plain: Estimate, corrected: Estimate) -> bool:
    """Whether the corrections differ from zero by Wald's test, or the fit is poor without them."""
    tested = np.isin(Constants._fields, list({*corrected.free} - {*plain.free}))
    values, covariance = np.array(corrected.constants)[tested], corrected.covariance[tested]
    wald = special.chdtrc(values.size, values @ np.linalg.lstsq(covariance[:, tested], values)[0])
    chances = (wald, goodness(problem, plain)[1])
    return corrected.converged and any(p is not None and p < _SIGNIFICANCE for p in chances)


def _fit(problem: Problem, start: Constants, free: list[str]) -> Estimate:
    """Fit the `free` constants, alternating between the best fit and the weights it implies."""
    moving = np.isin(Constants._fields, free)
    vector = np.array(start, float)
    prediction = _evaluate(problem, vector, moving, np.ones_like(problem.observed)).prediction
    for _ in range(_REWEIGHTINGS):
        scatter = _scatter(problem, Constants(*vector), prediction, free)
        line, converged = _descend(problem, vector, moving, scatter)
        vector, prediction = line.vector, line.prediction
    return Estimate(Constants(*vector), _covariance(line, moving), free, converged)


def _scatter(problem: Problem, constants: Constants, prediction: Table, free: list[str]) -> Table:
    """The errors of the data, and what the law leaves out, sized to explain the residuals.

    The terms left out grow with the distance from the critical point and fall with the size.
    Without them the least valid points, which are often the most precise, would decide the fit.
    """
    ansatz, observed, errors = problem
    scale = np.where([POWERS[name] for name in ansatz.names], observed, 1 / 3)
    if errors is None:
        errors, neglected = checks.by_precision(1e-6, 1e-3) * scale, scale
    else:
        first = (1 + np.abs(ansatz.x(constants))) / np.sqrt(ansatz.sizes)
        neglected = scale * first[:, None] ** (2 if CORRECTIONS[0] in free else 1)
    squares, freedom = (prediction - observed) ** 2, max(observed.size - len(free), 1)

    def excess(share: float) -> float:
        return np.sum(squares / (errors**2 + (share * neglected) ** 2)) - freedom

    most = 2 * np.sqrt(np.sum(squares / neglected**2) / freedom)
    return np.hypot(errors, neglected * (optimize.brentq(excess, 0, most) if excess(0) > 0 else 0))


def _descend(
    problem: Problem, vector: Vector, moving: np.ndarray, scatter: Table
) -> tuple[_Line, bool]:
    """The best point, and whether a further step would be lost in the errors."""
    state, best = GAUSS_NEWTON.init(jnp.asarray(vector)), None
    for _ in range(_MAX_STEPS):
        line = _evaluate(problem, vector, moving, scatter)
        if best is None or line.residuals @ line.residuals < best.residuals @ best.residuals:
            best = line
        step = np.linalg.lstsq(best.jacobian, best.residuals)[0]
        if np.linalg.norm(best.jacobian @ step) < checks.by_precision(0.02, 0.1):
            return best, True
        update, state = _update(line, state)
        vector = vector + np.asarray(update) * moving
    return best or line, False


@jax.jit
def _update(line: _Line, state: Any) -> tuple[Array, Any]:
    loss = line.residuals @ line.residuals / 2
    return GAUSS_NEWTON.update(
        line.residuals @ line.jacobian,
        state,
        line.vector,
        value=jnp.where(jnp.isnan(loss), jnp.inf, loss),
        curvature=line.jacobian.T @ line.jacobian,
    )


def _evaluate(problem: Problem, vector: Vector, moving: np.ndarray, scatter: Table) -> _Line:
    slopes, prediction = (np.asarray(a, float) for a in _linearise(problem.ansatz, vector))
    priors = np.diag(np.isin(Constants._fields, CORRECTIONS) / _CORRECTION_SPREAD)
    residuals = np.append((prediction - problem.observed) / scatter, priors @ vector)
    jacobian = np.vstack([(slopes / scatter[..., None]).reshape(-1, vector.size), priors])
    return _Line(vector, prediction, residuals, jacobian * moving)


@eqx.filter_jit
def _linearise(ansatz: Ansatz, vector: Vector) -> tuple[Array, Array]:
    return jax.jacfwd(lambda v: (ansatz.predict(Constants(*v)),) * 2, has_aux=True)(vector)


def _covariance(line: _Line, moving: np.ndarray) -> np.ndarray:
    """The jackknife over runs, raised to the covariance of independent numbers where it is less.

    Quantities from one run are correlated, and leaving out whole runs allows for that. But with
    few runs the jackknife alone is sometimes small by chance.
    """
    runs, quantities = line.prediction.shape
    jacobian, count = line.jacobian[:, moving], runs * quantities
    basis, strengths, directions = np.linalg.svd(jacobian, full_matrices=False)
    rows = basis[:count].reshape(runs, quantities, -1)
    pulls = np.einsum("rqc,rq->rc", rows, line.residuals[:count].reshape(runs, quantities))
    without = np.eye(len(strengths)) - np.einsum("rqc,rqd->rcd", rows, rows)
    shifts = np.einsum("rcd,rd->rc", np.linalg.pinv(without, rtol=1e-8, hermitian=True), pulls)
    # In this basis independent numbers have unit covariance.
    variances, axes = np.linalg.eigh(shifts.T @ shifts * (runs - 1) / runs)
    root = directions.T / np.maximum(strengths, 1e-100) @ axes * np.sqrt(np.maximum(variances, 1))
    covariance = np.zeros((moving.size, moving.size))
    covariance[np.ix_(moving, moving)] = root @ root.T
    return covariance
