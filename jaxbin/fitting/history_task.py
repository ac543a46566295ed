"""A `History` as a `Task` of maximum likelihood. It needs no solve."""

import dataclasses
import functools
from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxbin.core.status import Status, failure
from jaxbin.fitting.errors import Estimator, Spread, Uncertainty, from_information
from jaxbin.fitting.gauss_newton import gauss_newton
from jaxbin.fitting.guess import Guess, Unknowns
from jaxbin.fitting.hessian import HessianObjective
from jaxbin.fitting.objective import Objective
from jaxbin.fitting.optimizers import follow_optimizer
from jaxbin.fitting.parts import Request
from jaxbin.fitting.search import Method, Trial, Vector
from jaxbin.fitting.unknowns import as_unknowns
from jaxbin.histories import likelihood
from jaxbin.histories.history import History
from jaxbin.models._per_group import labelled
from jaxbin.models._rates import as_model
from jaxbin.networks.degrees import Network
from jaxbin.networks.groups import groups_of


@dataclasses.dataclass(frozen=True)
class HistoryTask:
    """Maximum likelihood for a history that has been replayed."""

    prepared: likelihood.Prepared
    unknowns: Unknowns
    measurement: None = None

    @property
    def default_method(self) -> Method:
        return functools.partial(follow_optimizer, optimizer=gauss_newton())

    def objective(self, with_jacobians: bool) -> Objective:
        objective = HessianObjective(self.unknowns, self._log_likelihood)
        self.prepared.require_possible(self.unknowns.at(objective.space.origin).model)
        return objective

    def spread(self, estimator: Estimator, best: Trial, values: Vector) -> Spread:
        return from_information(estimator, "the history")

    def finish(self, best: Trial, values: Vector, errors: Uncertainty) -> dict[str, PyTree]:
        return {"prediction": best.prediction, "log_likelihood": -best.loss}

    def _log_likelihood(self, guess: Guess) -> tuple[Array, Array]:
        value = jnp.asarray(self.prepared.log_likelihood(guess.model))
        return value, failure(jnp.isnan(value), Status.INVALID_MODEL)


def history_task(data: History, request: Request) -> HistoryTask:
    """The task for a user's history."""
    request.refuse_unused("a History", "initial", "closure", "quantity", "size")
    groups = groups_of(request.network)
    model = labelled(as_model(request.model, groups), groups, type(request.model).__name__)
    each = as_unknowns(request.free, model, None, groups)
    for unknown in (unknown for unknown in each if unknown.is_time):
        raise ValueError(f"{unknown.label} cannot be free. {likelihood.FIXED_SWITCHES}")
    prepared = likelihood.prepare(model, request.network, data)
    return HistoryTask(prepared, Unknowns(each, Guess(model, None, {})))


def history_log_likelihood(
    data: History,
    model: PyTree,
    network: Network,
    initial: PyTree,
    closure: object,
    options: Mapping[str, object],
) -> Array:
    """`log_likelihood` for a history, which has its own start and needs no solver."""
    for name, value in {"initial": initial, "closure": closure, **options}.items():
        if name != "throw" and value is not None:
            raise ValueError(f"{name}= does not apply where data is a History. Omit it.")
    return likelihood.log_likelihood(model, network, data, bool(options["throw"]))
