"""Finite-size scaling without a universality class, and for signed order parameters."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import jaxbin as jb
from jaxbin.models import ContactProcess, Metropolis
from tests.support import QUARTIC, approx
from tests.transitions.models import SPIN, BlumeCapel

FREE = {"scaling": "free", "dimension": 2}
BETA_OVER_NU, NU = 0.3, 0.8


def lattice_like(kind, seed):
    """Noisy data that scale exactly, with functions that are no polynomials, about p = 5."""
    p, side = (a.ravel() for a in np.meshgrid(np.linspace(4.93, 5.11, 7), [8, 12, 16, 24]))
    x, rng = (p - 5) * side ** (1 / NU) / 6, np.random.default_rng(seed)
    order, spread = side**-BETA_OVER_NU * (0.6 - 0.3 * np.tanh(x)), 0.1 / (2 + (x - 0.3) ** 2)
    spread *= side ** (2 - 2 * BETA_OVER_NU)
    exact = {"density": order, "susceptibility": spread}
    if kind == "pitchfork":
        binder = 0.45 - 0.2 * np.tanh(x)
        exact = {"magnetization": order, "magnetic_susceptibility": spread, "binder": binder}
    table = {"p": p, "size": side**2}
    for name, values in exact.items():
        table[name] = values * (1 + 0.005 * rng.normal(size=p.size))
        table[f"{name}_error"] = 0.005 * values
    return pd.DataFrame(table)


@pytest.mark.parametrize("kind", ["pitchfork", pytest.param("absorbing", marks=pytest.mark.slow)])
def test_the_errors_hold_the_value_and_the_exponents(kind):
    misses = []
    for seed in range(8):
        fit = jb.fit_critical_point(lattice_like(kind, seed), "p", kind=kind, **FREE)
        truth = {"beta_over_nu": BETA_OVER_NU, "nu": NU, "beta": BETA_OVER_NU * NU}
        misses += [(fit.exponents[name] - truth[name]) / fit.errors[name] for name in truth]
        misses.append((fit.value - 5) / fit.error)
        assert fit.error < 0.01
    assert np.abs(misses).max() < 3
    assert np.std(misses) > 0.3


def test_the_collapse_draws_the_fitted_function_through_the_data():
    fit = jb.fit_critical_point(lattice_like("pitchfork", 0), "p", kind="pitchfork", **FREE)
    for quantity in ("magnetization", "magnetic_susceptibility", "binder"):
        ax = jb.plot.collapse(fit, quantity=quantity)
        curve = next(line for line in ax.lines if line.get_label().startswith("fit"))
        for x, y in (bars.lines[0].get_data() for bars in ax.containers):
            drawn = np.interp(x.astype(float), *curve.get_data())
            np.testing.assert_allclose(drawn, y.astype(float), rtol=0.03)


def test_without_a_dimension_nu_is_that_of_the_size():
    data = lattice_like("pitchfork", 0)
    by_side = jb.fit_critical_point(data, "p", kind="pitchfork", **FREE)
    by_size = jb.fit_critical_point(data, "p", kind="pitchfork", scaling="free")
    assert by_size.exponents["nu"] == approx(2 * by_side.exponents["nu"])
    assert by_size.exponents["beta"] == approx(by_side.exponents["beta"])


@pytest.mark.slow
def test_a_poor_mean_field_fit_points_to_the_free_one():
    with pytest.warns(UserWarning, match="pass scaling='free'"):
        jb.fit_critical_point(lattice_like("pitchfork", 0), "p", kind="pitchfork")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scaling": "fre"}, "Did you mean 'free'"),
        ({"dimension": 2}, "dimension applies only with scaling='free'"),
        (FREE | {"dimension": 0}, "dimension must be finite and above 0"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jb.fit_critical_point(lattice_like("pitchfork", 0), "p", kind="pitchfork", **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*equilibrated")
@pytest.mark.parametrize(
    ("model", "parameter", "kind", "values", "sides", "effort", "known"),
    [
        (
            Metropolis(2),
            "temperature",
            "pitchfork",
            (2.17, 2.37),
            (8, 12, 16, 24, 32),
            1,
            (2.269185, 1 / 8),
        ),
        (
            ContactProcess(2),
            "infection",
            "absorbing",
            (1.6, 1.7),
            (12, 16, 24, 36),
            0.5,
            (1.6488, 0.795),
        ),
    ],
    ids=["Ising", "contact process"],
)
def test_square_lattices(model, parameter, kind, values, sides, effort, known):
    lattices = {side**2: nx.grid_2d_graph(side, side, periodic=True) for side in sides}
    over = {parameter: np.linspace(*values, 5), "network": lattices}
    data = jb.sweep(jb.measure, model, None, over=over, seed=0, runs=8, effort=effort)
    fit = jb.fit_critical_point(data, parameter, kind=kind, **FREE)
    assert abs(fit.value - known[0]) < min(3 * fit.error, 0.005 * known[0])
    assert abs(fit.exponents["beta_over_nu"] - known[1]) < 3 * fit.errors["beta_over_nu"] < 0.08


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*equilibrated")
def test_signed_weights_are_the_order_parameter_of_the_fit():
    model = BlumeCapel(1.7, 1.0, observed=SPIN)
    options = {"over": {"T": np.linspace(1.6, 1.85, 5), "size": [200, 400, 800]}, "seed": 0}
    data = jb.sweep(
        jb.measure, model, QUARTIC, **options, runs=8, effort=0.1, initial={"+": 0.3, "-": 0.3}
    )
    fit = jb.fit_critical_point(
        data, "T", kind="pitchfork", quantities=["magnetization", "binder", "susceptibility"]
    )
    point = jb.critical_point(model, QUARTIC, "T", bracket=(1.5, 2))
    assert abs(fit.value - point.value) < 3 * fit.error < 0.05
    width = (point.noise_strength / (2 * abs(point.nonlinear))) ** 0.25
    assert (fit.density, fit.amplitudes["density"]) == approx((0, width), rel=0.15)
    with pytest.raises(ValueError, match=r"data has no binder.*observed="):
        jb.fit_critical_point(
            data.drop_vars(["magnetization", "binder"]), "T", kind="pitchfork", quantities="binder"
        )
