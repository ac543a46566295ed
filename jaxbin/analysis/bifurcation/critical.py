"""The one transition in a bracket."""

from typing import Any

import jax
import numpy as np

from jaxbin.analysis.bifurcation.classify import Found, vanishes
from jaxbin.analysis.bifurcation.family import Family, as_family
from jaxbin.analysis.bifurcation.locate import Point, expand_at_root
from jaxbin.analysis.bifurcation.point import CriticalPoint, from_expansion, without_normal_form
from jaxbin.analysis.bifurcation.search import DEFAULT_STARTS, search
from jaxbin.analysis.bifurcation.survey import Survey
from jaxbin.analysis.bifurcation.walk import ABSORBING, CROSSING, FOLD
from jaxbin.analysis.start import Initial, as_initial
from jaxbin.closures.base import Closure
from jaxbin.core import checks
from jaxbin.core.compilation import frozen
from jaxbin.core.result import deliver
from jaxbin.core.status import SolverError, Status, failure, first_failure
from jaxbin.models._base import Model

_EVENTS_AND_ORDERS = {
    "saddle-node": (FOLD, 2),
    "transcritical": (CROSSING, 2),
    "pitchfork": (CROSSING, 3),
    "absorbing": (ABSORBING, 2),
}


@checks.spelt
def critical_point(
    model: Model,
    network: Any,
    parameter: str,
    *,
    bracket: tuple[float, float],
    initial: Initial | None = None,
    kind: str | None = None,
    closure: str | Closure = "ame",
    progress: bool | None = None,
    throw: bool = True,
) -> CriticalPoint:
    """Find and classify the transition as `parameter` runs through `bracket`.

    The value that the parameter has in `model` plays no part. No transition, or several, is an
    error. `initial` picks the branches that it reaches, and on them the transition nearest to it in
    density.

    `kind` is "saddle-node", "transcritical", "pitchfork" or "absorbing". It picks among several
    transitions, and is needed under `jit` and `vmap`. There the order is not searched for, but is 3
    at a pitchfork and 2 elsewhere.
    """
    family = as_family(model, network, closure, parameter, bracket)
    start = None if initial is None else frozen(as_initial(initial, family.problem))
    kind = None if kind is None else checks.choice("kind", kind, _EVENTS_AND_ORDERS)
    checks.flag("throw", throw)
    fixed = frozen(family)
    if checks.is_traced((fixed, start)):
        if kind is None:
            raise TypeError(
                "Under jit or vmap, critical_point cannot classify the transition. State kind=: "
                + ", ".join(map(repr, _EVENTS_AND_ORDERS))
            )
        event, order = _EVENTS_AND_ORDERS[kind]
        root, status = search(fixed, start, np.int32(event))
        return deliver(_refine(family, root, kind, order, status), throw)
    try:
        with jax.core.eval_context():  # the search is the same under grad, so it steps outside
            found = _choose(fixed, start, kind, progress)
    except SolverError as error:
        if throw:
            raise
        shape = (2, fixed.problem.closure.cells(fixed.problem.network._degrees).count)
        return without_normal_form(fixed, "none", np.nan, np.full(shape, np.nan), error.status)
    if not checks.is_traced(family):
        return found.point
    if found.point.order is None:
        raise ValueError("The transition is a Hopf point, which has no derivatives here.")
    return deliver(_refine(family, found.root, found.point.kind, found.point.order, 0), throw)


def _refine(family: Family, root: Point, kind: str, order: int, status: Any) -> CriticalPoint:
    found = expand_at_root(family, root, np.int32(_EVENTS_AND_ORDERS[kind][0]), order)
    absent = vanishes(found.powers, found.pace)
    wrong = ~absent[: order - 2].all() | (absent[order - 2] & (kind == "transcritical"))
    status = first_failure(
        status,
        failure(~(found.converged & found.critical), Status.NOT_CONVERGED),
        failure(wrong, Status.WRONG_KIND),
    )
    return from_expansion(family, found, kind, order, status)


def _choose(family: Family, initial: Any, kind: str | None, progress: bool | None) -> Found:
    defaults = [np.float64(start) for start in DEFAULT_STARTS]
    with Survey(family, progress) as survey:
        survey.explore(defaults if initial is None else [initial])
        on_absorbing_branch = initial is not None and not survey.branches
        if on_absorbing_branch:
            survey.explore(defaults)
        survey.require_steady_states()
        if initial is None:
            survey.switch_branches()
            survey.add_absorbing_states()
    every = [f for f in survey.found if not on_absorbing_branch or f.point.kind == "absorbing"]
    if not every:
        raise Status.NO_TRANSITION.error(
            f"It was {family.parameter} from {survey.low:g} to {survey.high:g}."
        )
    candidates = [found for found in every if kind in (None, found.point.kind)]
    if not candidates:
        raise Status.WRONG_KIND.error(_listed(every))
    if initial is not None:
        wanted = float(getattr(initial, "density", initial))
        gaps = np.array([abs(float(found.point.density) - wanted) for found in candidates])
        candidates = [candidates[i] for i in np.flatnonzero(gaps < gaps.min() + 1e-6)]
    if len(candidates) > 1:
        raise Status.SEVERAL_TRANSITIONS.error(_listed(candidates))
    return candidates[0]


def _listed(every: list[Found]) -> str:
    points = sorted((found.point for found in every), key=lambda point: float(point.value))
    lines = (
        f"{p.kind} at {p.parameter} = {float(p.value):.6g} (density {float(p.density):.4g})"
        for p in points
    )
    return f"Found: {'; '.join(lines)}."
