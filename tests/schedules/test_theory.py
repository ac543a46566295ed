import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxbin as jb
from jaxbin import PerGroup, Schedule
from jaxbin.models import SIR, SIS, ContactProcess, Game, Glauber, Threshold
from tests.schedules.support import CLUBS, LOCKDOWN, NET, TIMES, TS, VALUES, Checked, in_legs
from tests.support import CUBIC, compilations, finite_difference, jit, network_of, reference

CASES = [case for case in reference("general", "solve") if "times" in str(case["params"])]
PAYOFFS = [[[1, 0], [2, 0.5]], [[3, 1], [0, 0]], [[0, 0], [1, 1]]]


@pytest.mark.parametrize("solver", ["explicit", "implicit"])
def test_the_reference_values(solver):
    (case,) = CASES
    model = SIR(Schedule(**case["params"]["infection"]))
    found = jb.solve(model, network_of(case), case["ts"], initial=case["initial"], solver=solver)
    for state, share in case["expected"]["shares"].items():
        assert_allclose(found.shares[state], share, rtol=0, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "values", "network", "closure"),
    [
        (SIS, VALUES, NET, "pa"),
        (SIS, VALUES, NET, "mf"),
        (ContactProcess, VALUES, NET, "ame"),
        (Checked, VALUES, NET, "ame"),
        (lambda cure: Checked(1.0, cure), VALUES, NET, "ame"),
        (lambda fraction: Threshold(fraction=fraction), [0.3, 0.9, 0.5], NET, "ame"),
        (lambda payoff: Game(payoff, 0.5), PAYOFFS, CUBIC, "ame"),
        (SIS, [0.4, PerGroup({"b": 0.0}, default=0.6), PerGroup([0.1, 0.9])], CLUBS, "ame"),
        (lambda rate: SIS(rate, recovery=PerGroup([0.5, 2.0])), VALUES, CLUBS, "ame"),
    ],
)
def test_a_schedule_is_its_periods_in_turn(make, values, network, closure):
    found = jb.solve(make(Schedule(TIMES, values)), network, TS, initial=0.2, closure=closure)
    expected = in_legs(list(map(make, values)), TIMES, network, TS, 0.2, closure=closure)
    assert_allclose(found.density, expected, rtol=0, atol=1e-7)


def schedules(low, high):
    # Whole and half numbers make switches meet each other, 0, the times asked for and the last.
    times = st.lists(st.integers(0, 14).map(lambda n: n / 2), min_size=2, max_size=2).map(sorted)
    return st.builds(Schedule, times, st.lists(st.floats(low, high), min_size=3, max_size=3))


def independent(up, down):
    return jb.fluctuations(SIS(0.0, down, up), CUBIC, TS, initial=0.3, corrections=False)


traced_independent = jit(independent)


@pytest.mark.slow
@given(schedules(0, 2), schedules(0.1, 3))
def test_independent_nodes_follow_the_closed_form(up, down):
    edges, density = np.unique([*TS, *up.times, *down.times]), [0.3]
    for begins, length in zip(edges, np.diff(edges), strict=False):
        rate = up.at(begins) + down.at(begins)
        limit = up.at(begins) / rate
        density.append(limit + (density[-1] - limit) * np.exp(-rate * length))
    density = np.array(density)[np.searchsorted(edges, TS)]
    for found in (independent(up, down), traced_independent(up, down)):
        assert_allclose(found.density, density, rtol=0, atol=1e-6)
        assert_allclose(found.susceptibility, density * (1 - density), rtol=0, atol=1e-6)


@pytest.mark.slow
def test_equal_values_are_the_constant():
    # Under vmap the values are not known, so the solvers do stop at each switch.
    def everything(rate):
        arguments = (SIS(rate), CUBIC, TS)
        spread = jb.fluctuations(*arguments, initial=0.1)
        paths = jb.langevin(*arguments, initial=0.1, size=1e4, seed=0)
        return spread.density, spread.susceptibility, spread.density_correction, paths.density

    constant = everything(0.9)
    known = everything(Schedule([0.123, 4], [0.9] * 3))
    traced = jit(lambda rate: everything(Schedule([0.123, 4], [rate] * 3)))(0.9)
    for expected, same, close in zip(constant, known, traced, strict=True):
        np.testing.assert_array_equal(same, expected)
        assert_allclose(close, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "network"), [(SIS, NET), (SIR, CUBIC), (SIS, CLUBS)])
def test_both_routes_to_the_variances_agree(model, network):
    arguments, options = (model(LOCKDOWN), network, TS), {"initial": 0.1, "corrections": False}
    dense = jb.fluctuations(*arguments, covariance=True, **options)
    adjoint = jb.fluctuations(*arguments, **options)
    assert_allclose(adjoint.susceptibility, dense.susceptibility, rtol=2e-6)
    assert_allclose(adjoint.active_links_variance, dense.active_links_variance, rtol=2e-6)


@pytest.mark.slow
def test_theory_and_sample_paths_agree_with_the_exact_process():
    arguments, size, runs = (SIR(LOCKDOWN), CUBIC, TS), 4000, 800
    theory = jb.fluctuations(*arguments, initial=0.2, closure="full", autocovariance=True)
    for sample in (jb.simulate, functools.partial(jb.langevin, closure="full")):
        found = np.asarray(sample(*arguments, initial=0.2, size=size, runs=runs, seed=0).density)
        assert_allclose(found.mean(0), theory.density, atol=3e-3)
        scale = np.sqrt(np.outer(theory.susceptibility, theory.susceptibility))
        error = (size * np.cov(found.T) - theory.autocovariance) / scale
        assert np.abs(error).max() < 4 * np.sqrt(2 / runs)


@pytest.mark.parametrize("dt", [None, 0.02])
def test_langevin_takes_no_unit_of_time_from_a_period_without_moves(dt):
    def density(unit):
        stopping = jb.Schedule([0.5 * unit], [1 / unit, 0])
        options = {"initial": 0.2, "size": 1e4, "seed": 0, "dt": dt and dt * unit}
        return jb.langevin(SIS(stopping, stopping), CUBIC, [unit], **options).density

    assert_allclose(density(4096), density(1), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("closure", ["ame", "mf"])
def test_langevin_feels_a_pulse_that_is_shorter_than_its_step(closure):
    model = SIS(0.0, 0.0, Schedule([0.52, 0.55], [0.0, 1.0, 0.0]))
    options = {"initial": 0.2, "size": 1e14, "seed": 0, "dt": 0.1, "closure": closure}
    assert_allclose(jb.langevin(model, CUBIC, [1.0], **options).density, 0.2 + 0.8 * 0.03, 1e-5)


@pytest.mark.slow
def test_nothing_happens_before_a_first_case_can_arise():
    # In the time before the switch, any seed at all would have grown into an epidemic.
    late = SIS(4.0, spontaneous=Schedule([60], [0.0, 1e-3]))
    ts, after = [30, 59.9, 60.5, 62], (SIS(4.0, spontaneous=1e-3), NET, [0.5, 2])
    expected = jb.fluctuations(*after, initial=0.0)
    for solver in ("explicit", "implicit"):
        found = jb.solve(late, NET, ts, initial=0.0, solver=solver)
        assert_allclose(found.density, [0, 0, *expected.density], rtol=1e-6)
    for corrections in (False, True):
        found = jb.fluctuations(late, NET, ts, initial=0.0, corrections=corrections)
        assert_allclose(found.susceptibility, [0, 0, *expected.susceptibility], rtol=1e-5)
    paths = jb.langevin(SIS(4.0, 1.0, late.spontaneous), CUBIC, ts, initial=0.0, size=1e12, seed=0)
    assert not paths.density[0, :2].any()
    assert paths.density[0, -1] > 0.1


@pytest.mark.parametrize("solver", ["explicit", "implicit"])
def test_an_epidemic_returns_from_far_below_rounding(solver):
    # Once it is small, it shrinks and then grows as fast however long the lockdown is.
    def log_density(length):
        model, ts = SIS(Schedule([2, 2 + length], [1.0, 0.05, 1.0])), [2 + length, 10 + length]
        return np.log(jb.solve(model, NET, ts, initial=0.1, solver=solver).density)

    short, long = log_density(120), log_density(140)
    assert long[0] < np.log(1e-45)
    assert_allclose(np.diff(long), np.diff(short), rtol=1e-5)


def test_a_field_that_comes_later_breaks_the_symmetry():
    model = Glauber(1.0, field=Schedule([2, 3], [0.0, 0.2, 0.0]))
    density = jb.solve(model, CUBIC, [2, 200], initial=0.5).density
    assert density[0] == pytest.approx(0.5, abs=1e-12)
    assert density[1] > 0.9


def two_schedules(x):
    return SIS(Schedule(x[:2], x[2:5]), Schedule(x[5:6], x[6:]))


# The second switch of the infection falls together with that of the recovery.
POINT = np.array([0.8, 3.0, 1.5, 0.2, 1.0, 3.0, 1.0, 0.6])


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "mode"), [("explicit", jax.jacrev), ("implicit", jax.jacfwd)])
def test_gradients_in_times_and_values(solver, mode):
    def density(x):
        return jb.solve(two_schedules(x), NET, TS, initial=0.1, solver=solver).density

    expected = finite_difference(density, POINT, 1e-4, side=1)
    assert np.abs(expected[-1]).min() > 1e-4
    assert_allclose(jit(mode(density))(POINT), expected, rtol=0, atol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "quantity",
    [
        lambda *both: jb.fluctuations(*both, TS, initial=0.1, corrections=False).susceptibility,
        lambda *both: jb.langevin(*both, TS, initial=0.4, size=1e7, seed=0, dt=0.007).density[0],
    ],
    ids=["variance", "path"],
)
def test_gradients_of_fluctuations(quantity):
    def last(x):
        return quantity(two_schedules(x), CUBIC)[-1]

    expected = finite_difference(last, POINT, 1e-4, side=1)
    assert_allclose(jit(jax.grad(last))(POINT), expected, rtol=2e-3, atol=1e-6)


def test_a_switch_at_an_edge_has_the_derivative_from_the_right():
    def density(times):
        model = SIS(Schedule(times, [1.5, 0.2, 1.0, 0.1, 2.0]))
        return jb.solve(model, CUBIC, TS, initial=0.1, adjoint=diffrax.ForwardMode()).density

    times = np.array([0.0, 2.5, 6.0, 9.0])
    expected = finite_difference(density, times, 1e-4, side=1)
    assert_allclose(jit(jax.jacfwd(density))(times), expected, rtol=0, atol=1e-5)


def test_traced_schedules_batch_and_report_their_faults():
    def solved(times, values):
        model = SIS(Schedule(times, values))
        return jb.solve(model, CUBIC, TS, initial=0.1, throw=False)

    times = jnp.array([TIMES, [4.0, 1.0], [-1.0, 1.0], [1.0, np.nan], TIMES])
    found = jit(jax.vmap(solved))(times, jnp.array([*[VALUES] * 4, [1.0, -0.1, 1.0]]))
    assert found.status.tolist() == [0, *[jb.Status.INVALID_MODEL] * 4]
    assert_allclose(found.density[0], solved(TIMES, VALUES).density, rtol=1e-9)
    assert np.isnan(found.density[1:]).all()


def seasonal(steps, level=0.7):
    return SIS(Schedule(np.linspace(0, 6, steps + 1)[1:-1], level + np.sin(np.arange(steps)) / 4))


def test_the_number_of_steps_does_not_change_the_programs():
    def lines(steps):
        def peak(level):
            return jb.solve(seasonal(steps, level), CUBIC, TS, initial=0.1).density.max()

        return len(str(jax.make_jaxpr(peak)(0.7)).split(" = "))

    jb.solve(seasonal(3), CUBIC, TS, initial=0.1)
    with compilations() as names:
        jb.solve(seasonal(365), CUBIC, TS, initial=0.1)
    assert not names
    assert lines(365) == lines(3)


@pytest.mark.slow
def test_variances_through_a_year_of_switches():
    found, dense = (
        jb.fluctuations(seasonal(365), CUBIC, [6.0], initial=0.1, corrections=corrections)
        for corrections in (False, True)
    )
    assert_allclose(found.susceptibility, dense.susceptibility, rtol=1e-6)


def test_max_steps_counts_the_steps_of_all_periods():
    with pytest.raises(jb.SolverError, match="step limit"):
        jb.solve(seasonal(50), CUBIC, TS, initial=0.1, max_steps=60)


def test_below_the_smallest_share_an_epidemic_returns_from_that():
    def density(length):
        model = SIS(Schedule([2, 2 + length], [1.0, 0.05, 1.0]))
        return jb.solve(model, NET, [2.001 + length, 200 + length], initial=0.1).density

    for found in (density(400), density(900)):
        assert_allclose(
            found, [1e-60, jb.solve(SIS(1.0), NET, [200], initial=0.1).density[0]], 0.01
        )


def test_a_time_at_the_switch_that_ends_the_waiting_has_no_case_yet():
    late = SIS(4.0, spontaneous=Schedule([63.1], [0.0, 1e-3]))
    found = jb.fluctuations(late, NET, [63.1, 65], initial=0.0, corrections=False)
    assert found.density[0] == found.susceptibility[0] == 0


@pytest.mark.parametrize("values", [[0.5, 0.0], [0.0, 0.5]])
def test_a_pair_rate_may_switch_to_or_from_zero(values):
    class Pair(jb.PairModel):
        b: float

        def rates(self, k, q):
            return 0.0, 1.0

        def pair_rates(self, k, q, k_other, q_other):
            return 2 * self.b, 0.0

    models = Pair(jb.Schedule([1], values)), SIS(jb.Schedule([1], 2 * np.array(values)))
    pair, plain = (jb.solve(model, CUBIC, [1, 2], initial=0.1).density for model in models)
    np.testing.assert_allclose(pair, plain, rtol=1e-7)
