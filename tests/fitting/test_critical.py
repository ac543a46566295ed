import functools
import math
import re
import warnings

import numpy as np
import optax
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

import jaxbin as jb
from jaxbin.analysis.scaling import distribution
from jaxbin.analysis.scaling.law import Coefficients
from jaxbin.fitting.trust_region import trust_region

POINTS = {
    "pitchfork": Coefficients("pitchfork", 3, 1.0, 0.5, -1.0, -4 / 3, 0.5),
    "absorbing": Coefficients("absorbing", 2, 1.0, 0.0, 1.5, -0.5, 2.0),
}
NAMES = {
    "pitchfork": ["magnetization", "magnetic_susceptibility", "binder"],
    "absorbing": ["density", "susceptibility"],
}
# Every table has these 15 rows, so that the fit compiles once for each set of quantities.
VALUES, SIZES = (a.ravel() for a in np.meshgrid(np.linspace(0.95, 1.06, 5), [500, 1500, 4000]))


def from_law(kind, values=VALUES, noise=0.0, seed=0):
    law = distribution(POINTS[kind], values, SIZES)
    table = pd.DataFrame({"p": values, "size": SIZES})
    rng = np.random.default_rng(seed)
    for name in NAMES[kind]:
        exact = np.asarray(getattr(law, name))
        scale = 0.3 if name == "binder" else exact
        table[name] = exact + noise * scale * rng.normal(size=len(table))
        table[f"{name}_error"] = (noise or 0.01) * scale
    return table


@functools.cache
def curie_weiss(temperature, size):
    up = np.arange(size + 1)
    spin = abs(2 * up / size - 1)
    entropy = -special.gammaln(up + 1) - special.gammaln(size - up + 1)
    return spin, special.softmax(entropy + size * spin**2 / (2 * temperature))


def sampled_curie_weiss(seed, draws):
    """Estimates from samples of an exactly solvable magnet with T_c = 1, correlated as in a run."""

    def estimates(spin, size, axis=None):
        binder = 1 - np.mean(spin**4, axis) / (3 * np.mean(spin**2, axis) ** 2)
        return np.array([spin.mean(axis), size * spin.var(axis), binder])

    rng, rows = np.random.default_rng(seed), []
    for value, size in zip(VALUES, SIZES, strict=True):
        spin, probability = curie_weiss(value, size)
        sample = rng.choice(spin, (24, draws), p=probability)
        errors = estimates(sample, size, 1).std(1, ddof=1) / math.sqrt(24)
        rows.append([value, size, *estimates(sample, size), *errors])
    names = NAMES["pitchfork"]
    return pd.DataFrame(rows, columns=["p", "size", *names, *(f"{n}_error" for n in names)])


def fit(data, kind="pitchfork", **options):
    return jb.fit_critical_point(data, "p", kind=kind, **options)


@pytest.mark.parametrize("kind", POINTS)
def test_exact_data_give_back_the_critical_point_amplitudes_and_exponents(kind):
    point = POINTS[kind]
    width = (point.noise_strength / (-2 * point.nonlinear)) ** (
        1 / 4 if point.order == 3 else 1 / 2
    )
    slope = point.linear / (-point.nonlinear * width ** (point.order - 1))
    result = fit(from_law(kind), kind, exponents=True)
    assert result.value == pytest.approx(1, abs=1e-5)
    assert result.amplitudes == pytest.approx({"parameter": slope, "density": width}, rel=1e-3)
    expected = (1 / (point.order - 1), 2)
    assert (result.exponents["beta"], result.exponents["nu"]) == pytest.approx(expected, rel=1e-3)
    assert (result.converged, result.bracketed, result.corrected) == (True, True, False)
    assert result.reduced_chi_squared < 1e-3


def test_free_exponents_follow_the_data():
    table = from_law("pitchfork")
    # Relabelling N as N² halves the exponents of N.
    table[["magnetic_susceptibility", "magnetic_susceptibility_error"]] *= SIZES[:, None]
    result = fit(table.assign(size=SIZES**2), exponents=True)
    assert result.exponents["window"] == pytest.approx(1 / 4, abs=1e-3)
    assert result.exponents["upsilon"] == pytest.approx(7 / 8, abs=1e-3)
    assert 0 < result.errors["window"] < 0.01


@pytest.mark.slow
@settings(max_examples=6)
@given(st.floats(-6, 6), st.sampled_from([-1, 1]), st.floats(-100, 100))
def test_the_answer_follows_the_units_and_direction_of_the_parameter(decades, sign, origin):
    table, unit = from_law("pitchfork", noise=0.02), sign * 10**decades
    original, moved = fit(table), fit(table.assign(p=unit * (table["p"] + origin)))
    assert moved.value / unit - origin == pytest.approx(original.value, abs=0.05 * original.error)
    assert moved.error / abs(unit) == pytest.approx(original.error, rel=0.05)


@pytest.mark.slow
def test_two_sigma_intervals_hold_the_truth_with_correlated_quantities():
    results = [fit(sampled_curie_weiss(seed, 50)) for seed in range(20)]
    scores = np.array([(result.value - 1) / result.error for result in results])
    # The root mean square of n standard normals has the error 1/√(2n).
    assert math.sqrt(np.mean(scores**2)) == pytest.approx(1, abs=2.5 / math.sqrt(40))


def test_the_correction_removes_the_bias_which_shows_in_the_error_without_it():
    table = sampled_curie_weiss(0, 2000)
    with pytest.warns(UserWarning, match="misses the data.*correction=True"):
        plain = fit(table, correction=False)
    corrected = fit(table, correction=True)
    assert plain.p_value < 1e-10 < 0.01 < corrected.p_value
    assert abs(plain.value - 1) < 2 * plain.error
    assert abs(corrected.value - 1) < 3 * corrected.error < plain.error
    assert fit(table).value == corrected.value


def test_the_default_finds_what_scipys_least_squares_finds(monkeypatch):
    table = sampled_curie_weiss(0, 2000)
    with monkeypatch.context() as patch:
        patch.delattr(optimize, "least_squares")
        ours = fit(table)
    monkeypatch.setattr(
        "jaxbin.fitting.critical_estimate.follow_optimizer", lambda search, _: trust_region(search)
    )
    theirs = fit(table)
    assert ours.value == pytest.approx(theirs.value, abs=0.02 * theirs.error)
    assert ours.error == pytest.approx(theirs.error, rel=0.02)


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.1)], ids=["lbfgs", "adam"])
def test_a_users_optimiser_finds_the_same_point(optimizer):
    table = sampled_curie_weiss(0, 2000)
    expected, result = fit(table), fit(table, optimizer=optimizer)
    assert (result.converged, result.corrected) == (True, True)
    assert result.value == pytest.approx(expected.value, abs=0.02 * expected.error)
    assert result.error == pytest.approx(expected.error, rel=0.02)


def test_an_optimiser_that_falls_short_is_reported():
    table = from_law("pitchfork", noise=0.02)
    with pytest.warns(UserWarning, match="did not converge. Try without optimizer="):
        assert not fit(table, optimizer=optax.set_to_zero()).converged
    with pytest.raises(TypeError, match="optimizer must be one of optax's"):
        fit(table, optimizer="lbfgs")


def test_binder_alone_locates_the_point_without_a_scale_of_density():
    result = fit(from_law("pitchfork", noise=0.02), quantities="binder")
    assert abs(result.value - 1) < 3 * result.error < 0.005
    assert list(result.amplitudes) == ["parameter"]


@pytest.mark.slow
def test_data_without_errors_take_them_from_their_scatter():
    table = from_law("absorbing", noise=0.02)
    known, unknown = (
        fit(table, "absorbing"),
        fit(table[["p", "size", *NAMES["absorbing"]]], "absorbing"),
    )
    assert unknown.p_value is unknown.reduced_chi_squared is None
    assert abs(unknown.value - 1) < 3 * unknown.error
    # A scatter from 27 spare numbers is known to 14%.
    assert unknown.error == pytest.approx(known.error, rel=0.4)


def test_a_full_absorbing_state_is_recognised():
    table = from_law("absorbing")
    result = fit(table.assign(density=1 - table["density"]), "absorbing")
    assert (result.value, result.density) == pytest.approx((1, 1), abs=1e-5)


def test_a_spreadsheet_and_a_dataset_give_the_answer_of_the_frame(tmp_path):
    table = from_law("pitchfork", noise=0.02)
    spelt = table.rename(columns={"size": "N", "binder": "U4", "binder_error": "U4 err"})
    spelt.to_csv(tmp_path / "table.csv", sep=";", decimal=",", index=False)
    dataset = table.set_index(["size", "p"]).to_xarray()
    dataset.to_netcdf(tmp_path / "sweep.nc")
    expected = fit(table).value
    for data in (tmp_path / "table.csv", dataset, tmp_path / "sweep.nc"):
        assert fit(data).value == pytest.approx(expected, abs=1e-10)


def test_failed_points_are_left_out_with_a_warning():
    table = from_law("pitchfork").assign(status=0)
    failed = table[:3].assign(p=2.0, size=[500, 1500, 4000], status=5, binder=np.nan)
    dataset = pd.concat([table, failed]).set_index(["size", "p"]).to_xarray()
    with pytest.warns(UserWarning, match="3 of data's 18 points failed"):
        assert fit(dataset).value == pytest.approx(1, abs=1e-5)


def test_data_on_one_side_are_called_an_extrapolation():
    with pytest.warns(UserWarning, match="do not bracket"):
        assert not fit(from_law("pitchfork", VALUES + 0.08, noise=0.01)).bracketed


@pytest.mark.slow
def test_data_without_a_transition_do_not_converge():
    flat = from_law("pitchfork").assign(**dict.fromkeys(NAMES["pitchfork"], 0.3))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        assert not fit(flat).converged
    assert "did not converge" in str(caught[0].message)


def noisy_q_voter(q, noise, size):
    """Exact averages of the birth-death chain. Above q = 5 the transition is of first order."""
    x = np.arange(size + 1) / size
    up = (1 - x) * ((1 - noise) * x**q + noise / 2)
    law = special.softmax(np.append(0, np.cumsum(np.log(up[:-1] / up[-2::-1]))))
    first, second, fourth = (law @ abs(2 * x - 1) ** power for power in (1, 2, 4))
    return first, size * (second - first**2), 1 - fourth / (3 * second**2)


@pytest.mark.slow
@pytest.mark.parametrize(("q", "seed"), [(6, 0), (6, 1), (7, 0), (9, 0)])
def test_a_first_order_transition_ends_in_a_warning(q, seed, capfd):
    noise = (2 * VALUES - 1) * (q - 1) / (q - 1 + 2 ** (q - 1))
    table = pd.DataFrame({"p": noise, "size": 2 * SIZES})
    exact = np.array([noisy_q_voter(q, *row) for row in zip(noise, 2 * SIZES, strict=True)])
    errors = 0.01 * abs(exact) + [0, 0, 0.005]
    table[NAMES["pitchfork"]] = np.random.default_rng(seed).normal(exact, errors)
    table[[f"{name}_error" for name in NAMES["pitchfork"]]] = errors
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        result = fit(table)
    assert any(re.search("misses the data|do not bracket", str(w.message)) for w in caught)
    assert np.isfinite([result.value, result.error]).all()
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t, {"kind": "pichfork"}, "Did you mean 'pitchfork'"),
        (lambda t: t, {"kind": "absorbing"}, "none of the quantities"),
        (lambda t: t, {"quantities": ["bindr"]}, "Did you mean 'binder'"),
        (lambda t: t, {"quantities": "susceptibility"}, "no column 'susceptibility'"),
        (lambda t: t, {"quantities": []}, "empty"),
        (lambda t: t.rename(columns={"p": "q"}), {}, "no column 'p'"),
        (lambda t: t[t["size"] == 500], {}, "2 values of size"),
        (lambda t: t[t["p"] < 1], {}, "3 values of p"),
        (lambda t: t[::4], {"quantities": "binder"}, "more points"),
        (lambda t: t.drop(columns="binder_error"), {}, "no binder_error"),
        (lambda t: t.assign(binder_error=0.0), {}, "binder_error must be finite and above 0"),
        (lambda t: t.assign(magnetization=-0.1), {}, "magnetization must be in"),
        (lambda t: t.assign(binder=np.nan), {"quantities": "binder"}, "NaN"),
        (lambda t: t.assign(status=1), {}, "Every point"),
        (lambda t: t[["p", "size", "binder", "magnetization"]].assign(error=1), {}, "one error"),
        (
            lambda t: t.set_index(["size", "p"]).to_xarray().expand_dims(field=[0, 1]),
            {},
            "also varies along 'field'",
        ),
    ],
)
def test_bad_input_is_refused(change, options, message):
    with pytest.raises(ValueError, match=message):
        fit(change(from_law("pitchfork")), **options)


@pytest.mark.slow
def test_simulated_glauber_dynamics_give_the_exact_critical_temperature():
    over = {"temperature": np.linspace(2.6, 3.2, 5), "size": [100, 200, 400]}
    model, network = jb.models.Glauber(3.0), jb.Degrees.regular(4)
    data = jb.sweep(jb.measure, model, network, over=over, seed=0, runs=12, effort=0.1)
    result = jb.fit_critical_point(data, "temperature", kind="pitchfork")
    assert abs(result.value - 2 / math.log(2)) < 3 * result.error < 0.06
