"""From a step that passed something to a named critical point. This runs on the host."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

from jaxbin.analysis.bifurcation.family import Family
from jaxbin.analysis.bifurcation.locate import MAX_ROUNDS, Expansion, Point, expand, moved
from jaxbin.analysis.bifurcation.point import CriticalPoint, from_expansion, without_normal_form
from jaxbin.analysis.bifurcation.walk import ABSORBING, CROSSING, FOLD, Walker, advance, beside
from jaxbin.core.checks import by_precision
from jaxbin.core.status import Status

_ORDERS = (3, 5, 7)


class Found(NamedTuple):
    """A critical point, with what it takes to differentiate it or leave by another branch."""

    point: CriticalPoint
    root: Point
    event: int
    expansion: Expansion | None = None


def vanishes(coefficient: Any, pace: Any) -> Any:
    """Whether a coefficient of the normal form is zero but for rounding."""
    return abs(coefficient) < by_precision(1e-7, 1e-3) * pace


def identify(family: Family, before: Walker, after: Walker) -> Found:
    """Locate the critical point between two walkers, and find its kind and order."""
    event = int(after.event)
    # Rounding can fake or hide one of the two signs when a step lands very near the point.
    for trial in (event, *{FOLD: [CROSSING], CROSSING: [FOLD]}.get(event, [])):
        root = beside(before, after)
        for _ in range(MAX_ROUNDS):
            found = expand(family, root, np.int32(trial), _ORDERS[0])
            root = moved(root, found.update)
            if found.converged or not np.isfinite(root[1]):
                break
        if found.converged and found.critical and abs(found.value - after.p) < 0.02 * family.width:
            return _name(family, root, trial)
    raise Status.NOT_CONVERGED.error(
        f"Something happens near {family.parameter} = {float(after.p):.6g} that is not a simple "
        "fold, crossing or absorbing transition. A narrower bracket may resolve it."
    )


def _name(family: Family, root: Point, event: int) -> Found:
    for highest in _ORDERS:
        found = expand(family, root, np.int32(event), highest)
        if event == ABSORBING:
            return Found(from_expansion(family, found, "absorbing", 2), root, event, found)
        present = np.flatnonzero(~vanishes(np.asarray(found.powers), np.asarray(found.pace)))
        if present.size:
            order = int(present[0]) + 2
            kind = "saddle-node" if event == FOLD else ("transcritical", "pitchfork")[order % 2]
            return Found(from_expansion(family, found, kind, order), root, event, found)
    raise Status.NEUTRAL.error(
        f"At {family.parameter} = {float(found.value):.6g} the normal form vanishes up to order "
        f"{_ORDERS[-1]}, as it does on a line of steady states."
    )


def decay_rates(hessenberg: Any) -> np.ndarray:
    """The eigenvalues of B that Arnoldi's method on B⁻¹ has resolved. Stable ones have Re > 0."""
    hessenberg = np.asarray(hessenberg, float)
    closed = np.flatnonzero(np.diag(hessenberg, -1) == 0)
    size = closed[0] + 1 if closed.size else hessenberg.shape[1]
    values, vectors = np.linalg.eig(hessenberg[:size, :size])
    errors = np.abs(hessenberg[size, size - 1] * vectors[-1])
    return 1 / values[errors < 1e-4 * np.abs(values)]


def oscillation_decay(hessenberg: Any) -> float:
    """The smallest real part of a complex pair of eigenvalues of B."""
    rates = decay_rates(hessenberg)
    return rates[np.abs(rates.imag) > np.abs(rates.real) / 2].real.min(initial=np.inf)


def identify_hopf(family: Family, before: Walker) -> Found:
    """Locate the crossing of a complex pair within the step that `before` has just taken."""

    def reach(step: float) -> tuple[Walker, Any]:
        return advance(family, before._replace(step=jnp.asarray(step, float)), True)

    step = brentq(
        lambda step: min(oscillation_decay(reach(step)[1]), 1e100),
        0,
        float(before.step),
        xtol=1e-12,
    )
    walker = reach(step)[0]
    point = without_normal_form(family, "hopf", walker.p, walker.x, Status.OK)
    return Found(point, (walker.x, walker.p), 0)
