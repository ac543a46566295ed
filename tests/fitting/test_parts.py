"""A new kind of data needs no change to `fit`: here, events in a known time of exposure."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.special import xlogy

import jaxbin as jb
from jaxbin.fitting.errors import from_information
from jaxbin.fitting.fit import task_of
from jaxbin.fitting.gauss_newton import gauss_newton
from jaxbin.fitting.guess import Guess, Unknowns
from jaxbin.fitting.hessian import HessianObjective
from jaxbin.fitting.optimizers import follow_optimizer
from jaxbin.fitting.unknowns import as_unknowns
from tests.support import QUARTIC

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RATES = ["spontaneous", "infection"]
EXPOSURES = np.array([4000.0, 300.0])


@dataclasses.dataclass
class Infections:
    """Of nodes with no infected neighbour, and with one."""

    events: tuple
    unknowns: Unknowns = None
    measurement = None
    default_method = functools.partial(follow_optimizer, optimizer=gauss_newton())

    def log_likelihood(self, guess):
        rates = guess.model.spontaneous + guess.model.infection * jnp.arange(2)
        return jnp.sum(xlogy(np.array(self.events, float), rates) - EXPOSURES * rates), 0

    def objective(self, with_jacobians):
        return HessianObjective(self.unknowns, self.log_likelihood)

    def spread(self, estimator, best, values):
        return from_information(estimator, "the events")

    def finish(self, best, values, errors):
        return {"prediction": best.prediction, "log_likelihood": -best.loss}


@task_of.register
def _(data: Infections, request):
    each = as_unknowns(request.free, request.model, None, None)
    return Infections(data.events, Unknowns(each, Guess(request.model, None, {})))


def fit(events, start, **options):
    model = jb.models.SIS(start, spontaneous=start)
    return jb.fit(model, QUARTIC, Infections(events), free=RATES, **options)


@pytest.mark.parametrize("start", [1e-6, 0.01, 30])
@pytest.mark.parametrize(
    "optimizer", [None, pytest.param(optax.lbfgs(), marks=pytest.mark.slow)], ids=["own", "lbfgs"]
)
def test_rates_and_errors_are_those_of_the_closed_form(start, optimizer):
    result = fit((2, 90), start, optimizer=optimizer)
    rates, variances = (np.array([2, 90]) / EXPOSURES**power for power in (1, 2))
    assert (result.converged, result.identifiable, result.initial) == (True, True, None)
    assert list(result.values.values()) == pytest.approx([rates[0], rates[1] - rates[0]], rel=1e-4)
    assert list(result.errors.values()) == pytest.approx(np.sqrt(variances.cumsum()), rel=1e-4)
    assert result.log_likelihood == pytest.approx(np.log(rates) @ [2, 90] - 92)


def test_a_rate_that_explains_nothing_ends_at_zero():
    result = fit((5, 0), 0.1)
    assert result.converged
    assert result.values["spontaneous"] == pytest.approx(5 / EXPOSURES.sum(), rel=1e-3)
    assert result.values["infection"] < 1e-3 * result.errors["infection"]


def test_data_that_the_start_rules_out_are_an_error():
    with pytest.raises(ValueError, match="impossible at the start"):
        jb.fit(jb.models.SIS(0.1), QUARTIC, Infections((2, 90)), free="infection")
