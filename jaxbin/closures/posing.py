"""The door of the theory: from a user's arguments to the `Problem` that suits the network."""

import numpy as np
from jaxtyping import ArrayLike

from jaxbin.closures.base import Closure
from jaxbin.closures.by_node.problem import NodeProblem
from jaxbin.closures.catalogue import as_closure, scheme_under
from jaxbin.closures.cell_problem import CellProblem, class_sizes
from jaxbin.closures.problem import Problem
from jaxbin.closures.sampled import Sampled
from jaxbin.core import checks
from jaxbin.core.compilation import without_derivatives
from jaxbin.core.forks import require_not_forked
from jaxbin.core.support import Call
from jaxbin.models._base import Model
from jaxbin.models._features import require_support
from jaxbin.models._kinds import with_summed_kinds
from jaxbin.models._multistate import scheme_of
from jaxbin.models._rates import as_model
from jaxbin.models._timed_moves import has_durations, warn_of_unmatched, with_stages
from jaxbin.models._timetable import timetable
from jaxbin.networks.degrees import Network, as_degrees
from jaxbin.networks.groups import Groups
from jaxbin.networks.links import Links, links_of

_SEARCHES = (Call.CRITICAL_POINT, Call.CONTINUATION, Call.PHASE_DIAGRAM)


def supported_closure(call: Call, model: Model, network: Network, closure: object) -> Closure:
    """The closure behind a user's `closure=`, if the table of what works allows the request."""
    if isinstance(closure, Sampled):
        require_support(call, model, network, closure)
    require_support(call, model, network, found := as_closure(closure, network))
    return found


def make_problem(
    call: Call,
    model: Model,
    network: Network,
    closure: str | Closure | None,
    *others: object,
    end: ArrayLike = np.inf,
) -> Problem:
    """Check and convert the arguments that every analysis takes.

    If these or the `others` are under `jit` or `vmap`, the user compiles a program of their own,
    and padding would only slow it. An analysis that follows schedules says to what time: `end`.
    """
    require_not_forked()
    closure = supported_closure(call, model, network, closure)
    model = as_model(model, network)
    network = network if isinstance(network, Groups | Links) else as_degrees(network)
    padded = not checks.is_traced(without_derivatives((model, network, others)))
    table = timetable(model, end)
    model, switching = table.first(), table if len(table.switches) else None
    scheme, is_by_node = scheme_of(model), links_of(network) is not None
    if not is_by_node:
        scheme = scheme_under(closure, with_summed_kinds(scheme, model))
    if has_durations(model):
        scheme = with_stages(scheme, [model])
        if call not in _SEARCHES:  # they know better which values matter
            warn_of_unmatched([model])
    shared = (model, scheme, network, closure, padded)
    problem: Problem
    if is_by_node:
        problem = NodeProblem(*shared, timetable=switching)
    else:
        problem = CellProblem(*shared, timetable=switching, sizes=class_sizes(network))  # type: ignore[arg-type]
    problem.require_feasible()
    return problem
