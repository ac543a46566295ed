"""Every cell of the table of what works with what, and every pair of columns that it refuses."""

import itertools

import networkx as nx
import numpy as np
import pytest
import xarray as xr

import jaxbin as jb
from docs.site import what_works
from jaxbin.core.support import (
    ANY_LINKS,
    CLOSURES,
    REFUSALS,
    WITHOUT_CLOSURE,
    Call,
    Feature,
    refusal_of,
)
from jaxbin.models import SIR, SIS, ContactProcess, Game, Threshold
from tests.support import compilations

GRAPH = nx.random_regular_graph(4, 30, seed=0)
TS = [0.0, 1.0, 2.0]
CLOSURE_OF = {
    Feature.MASTER_EQUATION: "full",
    Feature.PAIRS: "pa",
    Feature.DEGREES: "hmf",
    Feature.MEAN_FIELD: "mf",
    Feature.FIRST_MOMENT: jb.Moments(1),
    Feature.HIGHER_MOMENTS: jb.Moments(2),
    Feature.EXACT: jb.Exact(200, seed=0),
}
SERIES = jb.Observations([0.5, 1.5, 2], [0.36, 0.45, 0.48], error=0.05)
LEVELS = xr.Dataset({"density": ("recovery", [0.6, 0.5])}, {"recovery": [1.0, 1.2]})
BRACKET = {"parameter": "infection", "bracket": (0.1, 3)}
BOX = {"infection": (0.1, 3), "recovery": (0.9, 1.1)}
WITH_DURATIONS = {
    Call.PHASE_DIAGRAM: {"brackets": {"infection": (0.1, 3), "recovery.mean": (0.9, 1.1)}},
    Call.STATIONARY_FIT: {"data": LEVELS.rename(recovery="recovery.sd")},
}


def drift(model, network, closure="ame"):
    """From the state of a plain model, since that of a refused one could not be made."""
    plain = SIR(1.0) if isinstance(model, SIR) else SIS(1.0)
    # On Links the refusal comes before the state is looked at.
    on = GRAPH if isinstance(network, jb.Links) else network
    if isinstance(closure, jb.Exact):  # it has no state, and none can be made under it
        return jb.initial_state(on, initial=0.3, closure=closure)
    state = jb.solve(plain, on, [0], initial=0.3, closure=closure).state
    return jb.drift(model, network, state).values


def counted(model, network, **closure):
    move = ("S", "I") if isinstance(model, SIR) else (0, 1)
    cases = jb.Counts([0.5, 1.5, 2], [25, 50, 24], of=move, population=100)
    fit = jb.fit(model, network, cases, free="infection", initial=0.3, **closure)
    again = jb.log_likelihood(fit.model, network, cases, initial=0.3, **closure)
    assert again == pytest.approx(fit.log_likelihood, rel=1e-5)
    return fit.prediction


def of_history(model, network, **closure):
    """The history is of a plain model, since a refused one may not run."""
    is_refused = isinstance(model, jb.PairModel)
    runs = jb.simulate(
        SIS(1) if is_refused else model, network, [2], initial=0.3, seed=0, events=True
    )
    fit = jb.fit(model, network, history := jb.History(runs), free="infection", **closure)
    assert jb.log_likelihood(fit.model, network, history) == pytest.approx(fit.log_likelihood)
    return fit.log_likelihood


def with_start(analysis, quantity="density", **options):
    return lambda **given: getattr(analysis(initial=0.3, **options | given), quantity)


CALLS = {
    Call.SOLVE: with_start(jb.solve, ts=TS),
    Call.STEADY_STATE: with_start(jb.steady_state),
    Call.FLUCTUATIONS_IN_TIME: with_start(jb.fluctuations, "susceptibility", ts=TS),
    Call.STATIONARY_FLUCTUATIONS: with_start(
        jb.fluctuations, "autocorrelation", lags=[1], frequencies=[1]
    ),
    Call.CORRECTIONS: with_start(jb.fluctuations, "density_correction", ts=TS, corrections=True),
    Call.LANGEVIN: with_start(jb.langevin, ts=TS, size=10**4, seed=0),
    Call.INVASION: lambda **given: jb.invasion(**given).growth_rate,
    Call.CRITICAL_POINT: lambda **given: jb.critical_point(**given, **BRACKET).value,
    Call.CONTINUATION: lambda **given: jb.continuation(**given, **BRACKET).critical_points[0].value,
    Call.PHASE_DIAGRAM: lambda brackets=BOX, **given: (
        jb.phase_diagram(**given, brackets=brackets).lines[0].density
    ),
    Call.EQUATIONS: drift,
    Call.FIT_IN_TIME: with_start(jb.fit, "prediction", data=SERIES, free="infection"),
    Call.STATIONARY_FIT: with_start(jb.fit, "prediction", data=LEVELS, free="infection"),
    Call.COUNTS: counted,
    Call.HISTORY: of_history,
    Call.SIMULATE: with_start(jb.simulate, ts=TS, seed=0),
    Call.MEASURE: with_start(jb.measure, seed=0),
    Call.CASCADE: with_start(jb.cascade, ts=TS),
    Call.REPLICATOR: with_start(jb.replicator, ts=TS),
}


def model_for(call, used):
    def rate(value):
        return jb.Schedule([1], [value, 1.2 * value]) if Feature.SCHEDULE in used else value

    recovery = jb.Duration.gamma(1, 0.75) if Feature.DURATIONS in used else 1.0
    if Feature.MANY_STATES in used:
        return SIR(rate(1.5), recovery, waning=1)
    if call is Call.REPLICATOR and Feature.DURATIONS not in used:
        return Game([[1, 0], [2, 0]], rate(0.1))
    if Feature.PAIR_RATES in used:
        return ContactProcess(rate(2.8), recovery)
    if call is Call.CASCADE and Feature.DURATIONS not in used:
        return Threshold(count=rate(2))
    return SIS(rate(0.7), recovery)


def request(call, used):
    network = GRAPH
    if Feature.LINKS in used:
        network = jb.Links(GRAPH)
    if Feature.TIMED_LINKS in used:
        network = jb.Links(nx.to_pandas_edgelist(GRAPH).assign(t=range(60)), start="t", duration=9)
    network = jb.Groups(network, by="degree") if Feature.GROUPS in used else network
    closure = {"closure": CLOSURE_OF[used & CLOSURES]} if used & CLOSURES else {}
    timed = WITH_DURATIONS.get(call, {}) if Feature.DURATIONS in used else {}
    return CALLS[call](model=model_for(call, used), network=network, **closure, **timed)


def cells(size, refused):
    """The requests with so many features that can be made."""
    for call, features in itertools.product(Call, itertools.combinations(Feature, size)):
        used = Feature(sum(feature.value for feature in features))
        if len(used & CLOSURES) > (call not in WITHOUT_CLOSURE):
            continue
        # Groups of Links count as Links.
        rivals = (Feature.PAIR_RATES | Feature.MANY_STATES, ANY_LINKS | Feature.GROUPS)
        possible = all(len(used & either) < 2 for either in rivals)
        if possible and bool(refusal_of(call, used)) == refused:
            yield pytest.param(call, used, id=f"{call.name}-{used.name}")


def test_the_page_shows_the_table():
    assert what_works.PAGE.read_text("utf-8") == what_works.page(), "Run docs/site/what_works.py."


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("call", "used"), list(cells(1, refused=False)))
def test_what_the_table_allows_works(call, used):
    assert np.isfinite(request(call, used)).all()


@pytest.mark.parametrize(("call", "used"), [*cells(1, refused=True), *cells(2, refused=True)])
def test_the_rest_is_refused_at_once_with_what_to_do(call, used):
    with compilations() as compiled, pytest.raises((TypeError, ValueError)) as caught:
        request(call, used)
    # A call may meet another of the reasons first.
    reasons = [r for r in REFUSALS if all(f & used for f in r.features) and call in r.calls]
    assert any(f". {r.instead}." in str(caught.value) and caught.type is r.error for r in reasons)
    assert compiled == [] or call is Call.EQUATIONS


@pytest.mark.parametrize("call", WITHOUT_CLOSURE)
def test_a_dash_means_no_closure(call):
    with pytest.raises(ValueError if call is Call.HISTORY else TypeError, match="closure"):
        request(call, Feature.MEAN_FIELD)
