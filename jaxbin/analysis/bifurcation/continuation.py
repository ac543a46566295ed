"""Bifurcation diagrams."""

from __future__ import annotations

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from jaxbin.analysis.bifurcation.branches import Atlas
from jaxbin.analysis.bifurcation.explorer import Explorer
from jaxbin.analysis.bifurcation.family import as_family
from jaxbin.analysis.bifurcation.point import CriticalPoint, from_found
from jaxbin.analysis.bifurcation.walk import Sample
from jaxbin.analysis.start import Initial
from jaxbin.closures.moments import Moments
from jaxbin.core import checks, threads
from jaxbin.core.notices import warn
from jaxbin.core.progress import progress_bar
from jaxbin.core.result import ResultByState
from jaxbin.core.support import Call
from jaxbin.models._base import Model
from jaxbin.models._scheme import Scheme
from jaxbin.networks.degrees import Network


class Branch(ResultByState):
    """One curve of steady states in a `Diagram`. Its points are in order along the curve.

    Attributes:
        values: The parameter at each point. At a fold it turns back.
        density: The share of nodes in state 1, or what is observed.
        active_links: The share of links whose ends are in different states.
        stable: Whether each point is stable.
    """

    values: Float[np.ndarray, " points"]
    density: Float[np.ndarray, " points"]
    active_links: Float[np.ndarray, " points"]
    stable: Bool[np.ndarray, " points"]


class Diagram(eqx.Module):
    """What `continuation` returns: a bifurcation diagram. `plot.bifurcation` draws it.

    Attributes:
        parameter: The name of the parameter that was varied.
        branches: The curves of steady states, each a `Branch`.
        critical_points: Each `CriticalPoint` on them, in the order of the parameter.
        closure: The name of the closure.
    """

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
    network: Network,
    parameter: str,
    *,
    bracket: tuple[float, float],
    initial: Initial | None = None,
    closure: str | Moments | None = None,
    progress: bool | None = None,
) -> Diagram:
    """Trace the steady states, stable and unstable, as one parameter runs through a range.

    At each end of the range it finds the steady states that some starts lead to: 99% in each state,
    and an even mix. It follows them through folds and onto every branch that crosses them, and adds
    the absorbing states and the thresholds at which an absent state invades. A branch that touches
    none of these is not found.

    It cannot run under `jit`, `vmap` or `grad`, because the number of branches is not known in
    advance.

    Args:
        model: A model from `jaxbin.models`, or your own.
        network: A `Degrees`, `Groups`, `Links`, or a graph, of which only the degrees are used.
        parameter: The name of the model's parameter to vary. Its value in `model` is not used.
            Or a share of the start, such as `"initial[Z]"`. The first state takes the rest.
        bracket: The lowest and the highest value of that parameter.
        initial: A start to use in place of those, in any form that `solve` takes.
        closure: The approximation. From the most accurate to the crudest: "full", "ame" (the
            default), `Moments(order)`, "pa", "hmf" or "mf". `Groups` take only the first two.
            `Links` take "pa", their default, and "mf", which there follow every node.
        progress: Whether to show a progress bar. By default it shows in terminals and notebooks.

    Returns:
        A `Diagram`, with its `branches` and its `critical_points`.

    Example:
        The two ends of the Ising model's hysteresis loop:

        >>> import jaxbin as jb
        >>> ising, net = jb.models.Glauber(temperature=2.0), jb.Degrees.regular(4)
        >>> diagram = jb.continuation(ising, net, "field", bracket=(-1, 1))
        >>> for point in diagram.critical_points:
        ...     print(f"{point.kind} at {point.value:.3f}")
        saddle-node at -0.324
        saddle-node at 0.324
    """
    arguments = (model, network, closure, parameter, bracket, initial)
    problem, family = as_family(Call.CONTINUATION, *arguments)
    if checks.is_traced(family):
        raise TypeError(
            "The number of branches is not known in advance, so continuation cannot run under jit, "
            "vmap or grad. critical_point and steady_state can."
        )
    with threads.suited_to(family.work), progress_bar(None, "continuation", progress) as bar:
        Explorer(atlas := Atlas(family, parameter, bar), initial is not None).search(whole=True)
    for missing in (
        atlas.describe_lost(problem.scheme.weights),
        atlas.describe_unclassified(),
    ):
        if missing:
            warn(missing)
    found = sorted(
        (encounter.found for encounter in atlas.encounters), key=lambda found: found.value
    )
    points = tuple(from_found(problem, family, parameter, point) for point in found)
    branches = tuple(_branch(problem.scheme, samples) for samples in atlas.branches)
    return Diagram(parameter, branches, points, problem.closure.name)


def _branch(scheme: Scheme, samples: list[Sample]) -> Branch:
    *columns, _ = zip(*samples, strict=True)
    values, shares, active_links, stable = map(np.array, columns)
    fields = scheme.result_fields(shares)
    return Branch(values, shares @ scheme.weights, active_links, stable, **fields)
