"""The calls that the campaign makes, what each may be given, and how its result is read."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd

import jaxbin as jb
from jaxbin.core.support import Call
from tests.campaign.crossings import numbers, routes
from tests.campaign.crossings.models import FORMS, GENERAL, SCHEMES
from tests.campaign.crossings.networks import NODES
from tests.campaign.crossings.numbers import SOLVER, Quantity
from tests.campaign.crossings.parameters import Value
from tests.campaign.crossings.starts import COUNTS, OF_NODES, RUNS, SHARES

CYCLIC = tuple(name for name in GENERAL if SCHEMES[name].is_cyclic)
TWO_STATES = tuple(name for name in GENERAL if SCHEMES[name].size == 2)
IN_THEORY = (*SHARES, "earlier State")


def at_rest(case):
    return case.initial() | {"closure": case.closure}


def in_time(case):
    return at_rest(case) | {"ts": case.ts}


def two_equations(case):
    return case.initial() | {"ts": case.ts}


def noisy(case):
    sampling = {"size": 1e6, "runs": 50, "seed": case.seed, "states": True}
    return in_time(case) | sampling | {"dt": case.unit / 50}


def on_graphs(case):
    size = {} if case.kind.has_nodes else {"size": 5 * NODES}
    return case.initial() | size | {"seed": case.seed, "threads": 1}


def with_events(case):
    history = {"events": case.kind.has_nodes, "final_states": case.kind.has_nodes}
    return on_graphs(case) | history | {"ts": case.ts, "runs": RUNS}


def drift_at_a_half(case):
    path = routes.solved(case, [0.5 * case.unit], **case.initial(), tolerance=1e-12)
    return {"state": path.state}


def any_state(case):
    """It carries the closure, and the refusal must come before it is found not to fit."""
    return {"state": jb.initial_state(jb.Degrees.regular(3), initial=0.5, closure=case.closure)}


def read_drift(case, result):
    found = {"shares": Quantity(numbers.shares_of(case, result) * case.unit)}
    if case.groups:
        by_group = numbers.by_group_of(case, result.by_group)
        found[f"by_group of {case.shown}"] = Quantity(by_group * case.unit)
    return found


def read_density(case, result):
    density = np.asarray(result.density)
    return {"density": Quantity(density if case.shown else 1 - density)}


def with_a_threshold(case):
    """Nothing enters state 1 by itself, and nodes leave it at a rate of their own."""
    up, down = case.weights
    forms = [sum(up.forms) * (name == "saturating") for name in FORMS]
    forms = up.forms if any(up.forms[:3]) else tuple(forms)
    weights = (up._replace(spontaneous=0.0, forms=forms), down._replace(forms=(0.0,) * len(FORMS)))
    return case._replace(weights=weights, drive=Value((1.0,)))


def along_drive(case):
    return {"parameter": "drive", "bracket": (0.001, 30), "closure": case.closure}


def read_point(case, point):
    assert point.kind == "absorbing"
    return {"value": Quantity(point.value), "order": Quantity(point.order)}


def threshold_in(diagram):
    (point,) = (point for point in diagram.critical_points if point.kind == "absorbing")
    return point


def gradient(model, network, *, state, **options):
    """Of the share of one state, summed over the times."""
    model = jax.tree.map(np.asarray, model)
    share = lambda model: jb.solve(model, network, **options).shares[state].sum()  # noqa: E731
    return eqx.filter_grad(share)(model)


def read_gradient(case, slopes):
    """The derivative in a factor on all of a parameter's values."""

    def along(name):
        pair = [getattr(model, name) for model in (case.model(), slopes)]
        leaves = (jax.tree.leaves(x.values if isinstance(x, jb.Schedule) else x) for x in pair)
        return sum(np.vdot(value, slope) for value, slope in zip(*leaves, strict=True))

    return {"slopes": Quantity(np.array([along("drive"), along("relief")]))}


def differences(tally, case, slopes):
    def total(name, factor):
        moved = case._replace(**{name: getattr(case, name).scaled(factor)})
        found = routes.solved(moved, case.ts, **case.initial(), tolerance=1e-12)
        return found.shares[case.state_name(1)].sum()

    expected = [(total(name, 1.0001) - total(name, 0.9999)) / 2e-4 for name in ("drive", "relief")]
    found = read_gradient(case, slopes)["slopes"].value
    tally.close("against differences", found, expected, 10 * SOLVER)


def with_some_drive(case):
    """A fit only creeps up to a bound. And without relief, the observed state may never change."""
    drive, relief = (
        value._replace(rows=(value.rows[0] + 0.3, *value.rows[1:]))
        for value in (case.drive, case.relief)
    )
    return case._replace(drive=drive, relief=relief)


def first_drive(case, drive):
    """The drive of the first group, before any switch."""
    drive = drive.values[0] if isinstance(drive, jb.Schedule) else drive
    return drive[case.groups[0]] if isinstance(drive, jb.PerGroup) else drive


def fit_from_a_guess(model, network, *, guess, **options):
    return jb.fit(model.replace(drive=guess), network, **options)


def to_fit(case, data):
    """Only the first drive is free, and the guess for it is half too large."""
    first, free = case.drive.rows[0], "drive" + ".values[0]" * bool(case.drive.times)
    if np.ndim(first):
        first, free = first * (1 + 0.5 * np.eye(len(first))[0]), f"{free}[{case.groups[0]}]"
    else:
        first = first * 1.5
    guess = case.drive._replace(rows=(first, *case.drive.rows[1:])).write(case)
    return at_rest(case) | {"guess": guess, "free": free, "data": data}


def table_of(case, along, settings, results):
    """Data as a user's table has them: a row for each setting, and for each group."""
    if not case.groups:
        return pd.DataFrame({along: settings, "density": results, "error": 0.01})
    rows = [
        (setting, group, value, 0.01)
        for setting, values in zip(settings, numbers.by_group_of(case, results), strict=True)
        for group, value in zip(case.groups, values, strict=True)
    ]
    return pd.DataFrame(case.listed(rows), columns=[along, "group", "density", "error"])


def fit_in_time(case):
    truth = routes.solved(case, case.ts)
    values = np.asarray(truth.by_group if case.groups else truth.density)
    if case.shuffle % 2:
        return to_fit(case, table_of(case, "ts", case.ts, values))
    if not case.groups:
        return to_fit(case, jb.Observations(case.ts, values, error=0.01))
    columns = zip(case.groups, numbers.by_group_of(case, values).T, strict=True)
    return to_fit(case, jb.Observations(case.ts, by_group=dict(case.listed(columns)), error=0.01))


def fit_at_rest(case):
    settings, model = [0.5, 1.0, 2.0], case.model()
    truth = [
        jb.steady_state(model.replace(relief=value), case.network(), **at_rest(case))
        for value in settings
    ]
    values = np.array([each.by_group if case.groups else each.density for each in truth])
    return to_fit(case, table_of(case, "relief", settings, values))


def read_fit(case, result):
    value, error = (first_drive(case, part["drive"]) for part in (result.values, result.errors))
    scope = f"{case.shown}, {np.ndim(case.drive.rows[0])}, {case.drive.times[:1]}"
    return {"value": Quantity(value), f"error for {scope}": Quantity(error)}


def true_drive(tally, case, result):
    assert result.converged
    expected = np.ravel(case.drive.rows[0])[0]
    tally.close("the fitted value", read_fit(case, result)["value"].value, expected, FITTED)


def up_to(states, on_groups):
    """The time to compile grows steeply with the states, above all on `Groups` and with "full"."""
    return lambda case: (
        len(case.order) <= (on_groups if case.groups or case.closure == "full" else states)
    )


# The data are exact, and a fit stops within 3% of an error of 0.01.
FITTED = 1e-3


class Analysis(NamedTuple):
    """`function(model, network, **options(case))` is read by `read`, and checked by a `route`.

    It gets `stages` × `seeds` crossings. Those of one stage share their compiled programs.
    """

    call: Call
    function: Callable
    options: Callable
    read: Callable
    route: Callable
    stages: int
    seeds: int
    schemes: tuple[str, ...] = GENERAL
    graphs: tuple[str, ...] = ("kite", "domino")
    starts: tuple[str, ...] = IN_THEORY
    prepare: Callable = lambda case: case
    always_moving: bool = False  # so that there is one stationary state
    tolerance: float = SOLVER
    same_runs: tuple[str, ...] = ("renaming the states", "observing another state", "pickling")
    traces_the_model: bool = False  # so that every way to write it compiles again
    sweep: str | None = "one by one"  # or "as it is"
    takes: Callable = lambda case: True  # of the cases that it does not refuse
    refused_options: Callable | None = None  # where `options` would be refused first


SOLVE = Analysis(
    Call.SOLVE,
    jb.solve,
    in_time,
    numbers.of_theory,
    routes.period_by_period,
    stages=11,
    seeds=8,
    takes=up_to(6, 5),
)
STEADY_STATE = Analysis(
    Call.STEADY_STATE,
    jb.steady_state,
    at_rest,
    numbers.of_theory,
    routes.after_a_long_time,
    stages=5,
    seeds=6,
    takes=up_to(4, 3),
)
SIMULATE = Analysis(
    Call.SIMULATE,
    jb.simulate,
    with_events,
    numbers.of_runs,
    routes.master_equation,
    stages=88,
    seeds=1,
    starts=(*SHARES, *COUNTS, *OF_NODES),
    tolerance=numbers.ROUNDING,
    sweep="as it is",
)
CRITICAL_POINT = Analysis(
    Call.CRITICAL_POINT,
    jb.critical_point,
    lambda case: along_drive(case) | {"kind": "absorbing"},
    read_point,
    lambda tally, case, point: routes.neither_grows_nor_decays(tally, case, point.value),
    stages=2,
    seeds=1,
    schemes=TWO_STATES,
    graphs=("domino",),
    starts=("number",),
    prepare=with_a_threshold,
    takes=lambda case: len(case.order) == 2 and not np.ndim(case.drive.rows[0]),
    always_moving=True,
    traces_the_model=True,
    sweep=None,
)
FIT = Analysis(
    Call.FIT_IN_TIME,
    fit_from_a_guess,
    fit_in_time,
    read_fit,
    true_drive,
    stages=3,
    seeds=1,
    takes=lambda case: up_to(5, 3)(case) and case.shown < case.scheme.size,
    prepare=with_some_drive,
    refused_options=lambda case: to_fit(case, jb.Observations(case.ts, case.ts / 9)),
    tolerance=FITTED,
    traces_the_model=True,
    sweep=None,
)

ANALYSES = {
    "solve": SOLVE,
    "steady_state": STEADY_STATE,
    "fluctuations": Analysis(
        Call.FLUCTUATIONS_IN_TIME,
        jb.fluctuations,
        lambda case: in_time(case) | {"corrections": False},
        numbers.of_theory,
        routes.seeding_variance,
        stages=3,
        seeds=8,
        takes=up_to(5, 3),
        starts=(*IN_THEORY, *COUNTS),
    ),
    "corrections": Analysis(
        Call.CORRECTIONS,
        jb.fluctuations,
        lambda case: in_time(case) | {"corrections": True},
        numbers.of_theory,
        routes.seeding_variance,
        stages=2,
        seeds=5,
        starts=(*IN_THEORY, *COUNTS),
    ),
    "stationary_fluctuations": STEADY_STATE._replace(
        call=Call.STATIONARY_FLUCTUATIONS,
        function=jb.fluctuations,
        stages=3,
        schemes=("cycle of 3", "pair", "two states"),
        always_moving=True,
    ),
    "langevin": Analysis(
        Call.LANGEVIN,
        jb.langevin,
        noisy,
        numbers.of_runs,
        routes.euler_steps,
        stages=3,
        seeds=5,
        takes=up_to(5, 3),
        starts=(*IN_THEORY, *COUNTS),
        tolerance=1e-9,
    ),
    "drift": Analysis(
        Call.EQUATIONS,
        jb.drift,
        drift_at_a_half,
        read_drift,
        routes.slope_of_solve,
        stages=3,
        seeds=6,
        takes=up_to(6, 4),
        sweep=None,
        refused_options=any_state,
    ),
    "simulate": SIMULATE,
    "measure": Analysis(
        Call.MEASURE,
        jb.measure,
        lambda case: on_graphs(case) | {"effort": 0.01},
        numbers.of_measurement,
        routes.stationary_master_equation,
        stages=16,
        same_runs=("renaming the states", "pickling"),  # it stops when what is observed has mixed
        seeds=1,
        schemes=CYCLIC,
        starts=SHARES,
        always_moving=True,
        tolerance=numbers.ROUNDING,
        sweep="as it is",
    ),
    "cascade": Analysis(
        Call.CASCADE,
        jb.cascade,
        two_equations,
        read_density,
        routes.cascade_by_solve,
        stages=1,
        seeds=8,
        schemes=("threshold",),
        starts=("number",),
    ),
    "replicator": Analysis(
        Call.REPLICATOR,
        jb.replicator,
        two_equations,
        read_density,
        routes.replicator_by_scipy,
        stages=1,
        seeds=8,
        schemes=("game",),
        graphs=("prism",),
        starts=("number",),
    ),
    "critical_point": CRITICAL_POINT,
    "continuation": CRITICAL_POINT._replace(
        call=Call.CONTINUATION,
        function=jb.continuation,
        options=along_drive,
        read=lambda case, diagram: read_point(case, threshold_in(diagram)),
        route=lambda tally, case, diagram: CRITICAL_POINT.route(tally, case, threshold_in(diagram)),
        stages=2,
        seeds=1,
    ),
    "fit": FIT,
    "stationary_fit": FIT._replace(
        call=Call.STATIONARY_FIT,
        options=fit_at_rest,
        stages=1,
        schemes=TWO_STATES,
        always_moving=True,
        refused_options=lambda case: to_fit(case, pd.DataFrame({"relief": [1, 2], "density": 0.3})),
        prepare=lambda case: with_some_drive(case)._replace(relief=Value((1.0,))),
        takes=lambda case: len(case.order) == 2 and not np.ndim(case.relief.rows[0]),
    ),
    "gradient": Analysis(
        Call.SOLVE,
        gradient,
        lambda case: in_time(case) | {"state": case.state_name(1)},
        read_gradient,
        differences,
        stages=2,
        seeds=1,
        schemes=("cycle of 3", "two states"),
        takes=up_to(3, 3),
        tolerance=10 * SOLVER,
        traces_the_model=True,
        sweep=None,
    ),
    "batched_solve": SOLVE._replace(
        stages=2,
        seeds=1,
        schemes=("cycle of 3", "two states"),
        takes=up_to(3, 3),
        traces_the_model=True,
        sweep="as it is",
    ),
    "batched_steady_state": STEADY_STATE._replace(
        stages=1, seeds=1, takes=up_to(3, 2), traces_the_model=True, sweep="as it is"
    ),
}
