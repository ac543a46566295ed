"""After a fit by a closure on an actual graph, a few exact runs check the closure."""

import dataclasses
import math
import warnings

import numpy as np

from jaxbin.closures.state import State
from jaxbin.core.notices import warn
from jaxbin.exact.closure import Exact
from jaxbin.fitting.closure_theory import ClosureTheory
from jaxbin.fitting.errors import Uncertainty
from jaxbin.fitting.parts import Task
from jaxbin.fitting.sampled.sampler import Sampler
from jaxbin.fitting.sampled.theory import ExactTheory, node_count
from jaxbin.fitting.search import Trial, Vector
from jaxbin.networks.degrees import Degrees, Network

_BATCHES, _NODES_IN_A_BATCH = 8, 50_000
# With so few batches, their mean is off by this many of its errors once in 200 times.
_BEYOND_NOISE = 4.0


def check_closure(
    task: Task, network: Network, best: Trial, values: Vector, errors: Uncertainty
) -> None:
    """Warn if the exact process would move a fitted value by more than its error."""
    if task.measurement is None or errors.estimator is None or isinstance(network, Degrees):
        return
    (observable, misfit, places), unknowns = task.measurement, task.unknowns
    theory, initial = observable.theory, unknowns.given.initial
    if not isinstance(theory, ClosureTheory) or isinstance(initial, State):
        return
    with warnings.catch_warnings(action="ignore"):  # the fit has told how the graph is read
        network = ExactTheory(theory.model, Exact(2, 0)).checked_network(network, initial, False)
    runs = int(np.clip(_NODES_IN_A_BATCH / node_count(network), 2, 250))
    exact = ExactTheory(theory.model, Exact(_BATCHES * runs, 0))
    simulated = dataclasses.replace(observable, theory=exact, network=network)  # type: ignore[type-var]
    predictions = Sampler(simulated, unknowns, places).batches(values, _BATCHES, runs)
    misses = (best.prediction - predictions) * misfit.compare(best.prediction).weights
    shifts, allowed = misses @ errors.estimator.gain.T, np.sqrt(errors.spread.covariance.diagonal())
    shift, noise = shifts.mean(0), shifts.std(0, ddof=1) / math.sqrt(_BATCHES)
    with np.errstate(divide="ignore", invalid="ignore"):
        excess = np.nan_to_num(np.abs(shift) / (allowed + _BEYOND_NOISE * noise))
    if excess[worst := excess.argmax()] > 1:
        warn(
            f"On this network closure={theory.closure.name!r} is off by more than the errors: "
            f"{_BATCHES * runs:,} exact runs at the fitted values would change "
            f"{unknowns.labels[worst]} by about {shift[worst]:+.2g}, and its error is "
            f"{allowed[worst]:.2g}. To fit with no approximation, pass "
            "closure=jaxbin.Exact(runs=2000, seed=0)."
        )
