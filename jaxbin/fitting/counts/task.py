"""Counts as a `Task` of maximum likelihood."""

import dataclasses
import functools
from collections.abc import Iterable

import jax
import numpy as np
from jaxtyping import PyTree

from jaxbin.fitting.counts.counts import DOMAINS, Counts
from jaxbin.fitting.counts.doubts import doubts_about, trade_offs
from jaxbin.fitting.counts.expected import Expected
from jaxbin.fitting.counts.forecast import Forecaster
from jaxbin.fitting.counts.noise import CountMisfit
from jaxbin.fitting.curve import Curve
from jaxbin.fitting.errors import Estimator, Spread, Uncertainty, from_information
from jaxbin.fitting.forward import ForwardObjective
from jaxbin.fitting.gauss_newton import gauss_newton
from jaxbin.fitting.guess import Guess, Unknowns
from jaxbin.fitting.objective import Objective
from jaxbin.fitting.optimizers import follow_optimizer
from jaxbin.fitting.parts import Measurement, Request
from jaxbin.fitting.reverse import ReverseObjective
from jaxbin.fitting.search import Method, Trial, Vector
from jaxbin.fitting.theories import theory_of
from jaxbin.fitting.unknowns import as_start, as_unknowns
from jaxbin.models._parameters import Domain, parameters
from jaxbin.models._per_group import labelled
from jaxbin.networks.groups import groups_of

# At so many times the largest count, a dispersion adds 0.1% to a variance: the noise is Poisson.
_POISSON = 1000
_EXAMPLES = {"dispersion": "10", "delay": "Duration.gamma(mean=4, sd=2)"}


@dataclasses.dataclass(frozen=True)
class CountTask:
    """Maximum likelihood for the `data`, around what is `expected`."""

    expected: Expected
    unknowns: Unknowns
    data: Counts

    @property
    def measurement(self) -> Measurement:
        return Measurement(self.expected, CountMisfit(self.data))

    @property
    def default_method(self) -> Method:
        return functools.partial(follow_optimizer, optimizer=gauss_newton())

    def objective(self, with_jacobians: bool) -> Objective:
        kind = ForwardObjective if with_jacobians else ReverseObjective
        return kind(self.unknowns, Curve(self.expected, self.unknowns), CountMisfit(self.data))

    def spread(self, estimator: Estimator, best: Trial, values: Vector) -> Spread:
        noise = "negative binomial" if self.expected.has_dispersion else "Poisson"
        spread = from_information(estimator, f"independent {noise} counts")
        law, guess = best.prediction.reshape(self.expected.shape), self.unknowns.at(values)
        p_value, doubts = doubts_about(self.data, law, guess, self.expected, self.unknowns)
        doubts += tuple(trade_offs(self.unknowns, values, spread.covariance))
        return spread._replace(p_value=p_value, doubts=doubts)

    def finish(self, best: Trial, values: Vector, errors: Uncertainty) -> dict[str, PyTree]:
        guess = self.unknowns.at(values)
        self.expected.theory.warn_about(guess.model, self.expected.network)
        data = self.data._with(guess.of_data)
        return {
            "prediction": best.prediction.reshape(self.expected.shape)[0],
            "log_likelihood": -best.loss,
            "data": data,
            "_forecaster": Forecaster.of(self.expected, self.unknowns, values, errors, data),
        }


def count_task(data: Counts, request: Request) -> CountTask:
    """The task for a user's counts."""
    request.refuse_unused("Counts", "quantity", "size")
    groups = groups_of(request.network)
    theory = theory_of(request.model, request.network, request.closure)
    initial, own = as_start(request.initial, groups), data._parameters
    own = {name: labelled(value, groups, name) for name, value in own.items()}
    free = list(request.free) if _is_list(request.free) else request.free
    _require_starts(free, own | parameters(theory.model))
    each = as_unknowns(free, theory.model, initial, groups, own)
    network = theory.checked_network(request.network, initial, stationary=False)
    if (known := np.count_nonzero(~np.isnan(data.counts))) < len(each):
        raise ValueError(f"{len(each)} free parameters need more than {known} counts.")
    if not np.nanmax(data.counts):
        raise ValueError("Every count is 0, so the likelihood has no maximum to take errors from.")
    # Counts that are no noisier than Poisson would send the dispersion to infinity.
    starts = np.hstack([1, *jax.tree.leaves(own.get("dispersion"))])
    most = max(_POISSON * np.nanmax(data.counts), 2 * starts.max())
    bounded = DOMAINS | {"dispersion": Domain(0, float(most))}
    domains = {name: bounded[name] for name in own}
    unknowns = Unknowns(each, Guess(theory.model, initial, own), data.ts, domains)
    return CountTask(Expected.like(data, theory, network), unknowns, data)


def _is_list(free: object) -> bool:
    return isinstance(free, Iterable) and not isinstance(free, str | dict)


def _require_starts(free: object, given: Iterable[str]) -> None:
    for text in free if isinstance(free, list) else [free]:
        if (name := str(text).partition(".")[0]) in _EXAMPLES and name not in given:
            raise ValueError(
                f"To free {name}, give the counts a value to start from, such as "
                f"{name}={_EXAMPLES[name]}."
            )
