"""Bifurcation diagrams."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from jaxbin.analysis.bifurcation.branches import Survey
from jaxbin.analysis.bifurcation.family import as_family
from jaxbin.analysis.bifurcation.point import CriticalPoint, from_found
from jaxbin.analysis.start import Initial, as_origin
from jaxbin.closures.base import Closure
from jaxbin.core import checks
from jaxbin.core.notices import warn
from jaxbin.core.progress import progress_bar
from jaxbin.core.result import Result
from jaxbin.models._base import Model


class Branch(Result):
    """Steady states in order along a curve, which may turn back in the parameter's `values`."""

    values: Float[np.ndarray, " points"]
    density: Float[np.ndarray, " points"]
    active_links: Float[np.ndarray, " points"]
    stable: Bool[np.ndarray, " points"]


class Diagram(eqx.Module):
    """The `branches` of steady states along `parameter`, and their `critical_points` in order."""

    parameter: str = eqx.field(static=True)
    branches: tuple[Branch, ...]
    critical_points: tuple[CriticalPoint, ...]
    closure: str = eqx.field(static=True)

    def __repr__(self) -> str:
        lines = (
            f"  {point.kind} at {self.parameter} = {point.value:.6g}, density {point.density:.4g}"
            for point in self.critical_points
        )
        count = len(self.branches)
        return "\n".join([f"Diagram of {count} branch{'es' * (count != 1)}", *lines])


@checks.check_keywords
def continuation(
    model: Model,
    network: Any,
    parameter: str,
    *,
    bracket: tuple[float, float],
    initial: Initial | None = None,
    closure: str | Closure = "ame",
    progress: bool | None = None,
) -> Diagram:
    """The steady states, stable and unstable, as `parameter` runs through `bracket`.

    It follows what the densities 0.01, 0.5 and 0.99, or else `initial`, reach at the ends of the
    bracket, through folds and onto every branch that crosses; and it adds the absorbing states. A
    branch that touches none of these is not found.
    """
    problem, family = as_family(model, network, closure, parameter, bracket)
    if checks.is_traced((family, initial)):
        raise TypeError(
            "The number of branches is not known in advance, so continuation cannot run under jit, "
            "vmap or grad. critical_point and steady_state can."
        )
    with progress_bar(None, "continuation", progress) as bar:
        survey = Survey(family, parameter, bar)
        survey.explore(None if initial is None else as_origin(initial, problem))
        survey.require_steady_states()
        survey.switch_branches()
        survey.add_absorbing_states()
    if survey.unnamed:
        warn(survey.describe_unnamed())
    found = sorted((visit.found for visit in survey.visits), key=lambda found: found.value)
    points = tuple(from_found(problem, family, parameter, point) for point in found)
    branches = (Branch(*map(np.array, zip(*samples, strict=True))) for samples in survey.branches)
    return Diagram(parameter, tuple(branches), points, problem.closure.name)
