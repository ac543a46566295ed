import json
import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxbin as jb
from jaxbin import PerGroup, Schedule
from jaxbin.cli.main import main
from jaxbin.models import SIS, Game, Threshold
from tests.schedules.support import CLUBS, LOCKDOWN, TS, Checked
from tests.support import CUBIC

MODEL = SIS(LOCKDOWN)
DAYS = np.arange(25) / 4


def test_a_schedule_reads_and_prints():
    assert LOCKDOWN.at([0, 0.99, 1, 4, 50]).tolist() == [1.5, 1.5, 0.2, 1.0, 1.0]
    assert "infection=Schedule(times=[1, 4], values=[1.5, 0.2, 1])" in repr(MODEL)
    assert len(repr(Schedule(np.arange(364), np.ones(365)))) < 80
    assert repr(pickle.loads(pickle.dumps(MODEL))) == repr(MODEL)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: Schedule([30, 10], [1, 2, 3]), ValueError, "sorted.* 10 comes after 30"),
        (lambda: Schedule([10, 30], [1, 2]), ValueError, "needs 3 values, not 2"),
        (lambda: Schedule([10], [1, 2, 3]), ValueError, "needs 2 values, not 3"),
        (lambda: Schedule([10], 1.0), ValueError, "needs 2 values, not 1"),
        (lambda: Schedule(10, [1, 2]), ValueError, "times must be a list"),
        (lambda: Schedule([-1], [1, 2]), ValueError, "time starts at 0"),
        (lambda: Schedule([np.nan], [1, 2]), ValueError, "times must be finite"),
        (lambda: Schedule([1], [1, np.inf]), ValueError, "values must be finite"),
        (lambda: Schedule(["2020-03-23"], [1, 2]), TypeError, "times must be a real number"),
        (lambda: SIS(Schedule([1], [1, -2])), ValueError, r"infection.values\[1\] must be"),
        (lambda: SIS(Schedule([1], [[1, 2], [3, 4]])), ValueError, "must be one number"),
        (lambda: Threshold(fraction=Schedule([1], [0.5, 2])), ValueError, "fraction must be in"),
        (lambda: Game(Schedule([1], [1, 2]), 1.0), ValueError, "2 × 2"),
        (lambda: Checked(1.0, Schedule([1], [1, 6])), ValueError, "cure is at most 5"),
        (lambda: PerGroup({"a": LOCKDOWN, "b": 1}), TypeError, "a Schedule can hold a PerGroup"),
        (lambda: MODEL.replace(infection=jax.tree.map(np.flip, LOCKDOWN)), ValueError, "sorted"),
    ],
)
def test_a_bad_schedule_is_named(make, error, words):
    with pytest.raises(error, match=words):
        make()


@pytest.mark.parametrize("analysis", [jb.solve, jb.simulate])
def test_a_bad_rate_is_named_with_its_period(analysis):
    options = {"seed": 0} if analysis is jb.simulate else {}
    with pytest.raises(ValueError, match=r"rate of 0 → 1 is -.* from time 3 on"):
        analysis(Checked(Schedule([3], [1.0, -1.0])), CLUBS, TS, initial=0.1, **options)


STATIONARY_DATA = xr.Dataset({"density": ("recovery", [0.3, 0.2])}, {"recovery": [1.0, 1.2]})


@pytest.mark.parametrize(
    "call",
    [
        lambda: jb.steady_state(MODEL, CUBIC, initial=0.5),
        lambda: jb.fluctuations(MODEL, CUBIC, initial=0.5),
        lambda: jb.critical_point(MODEL, CUBIC, "recovery", bracket=(0.1, 3)),
        lambda: jb.continuation(MODEL, CUBIC, "infection", bracket=(0.1, 3)),
        lambda: jb.measure(MODEL, CUBIC, size=100, seed=0),
        lambda: jb.fit(MODEL, CUBIC, STATIONARY_DATA, free="infection", initial=0.5),
        lambda: jb.sweep(jb.steady_state, MODEL, CUBIC, over={"recovery": [1, 2]}, initial=0.5),
    ],
)
def test_stationary_analyses_say_why_they_refuse(call):
    with pytest.raises(ValueError, match="infection is a Schedule, but a stationary state exists"):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda: jb.cascade(Threshold(count=LOCKDOWN), CUBIC, TS, initial=0.1),
        lambda: jb.replicator(Game(np.eye(2), LOCKDOWN), CUBIC, TS, initial=0.1),
        lambda: jb.drift(MODEL, CUBIC, jb.initial_state(CUBIC, initial=0.1)),
        lambda: jb.sir.solve(jb.sir.SIR(LOCKDOWN), CUBIC, TS, initial=0.1),
        lambda: jb.sir.simulate(jb.sir.SIR(LOCKDOWN), CUBIC, TS, size=100, cases=1, seed=0),
    ],
)
def test_other_theories_of_constant_rates_refuse(call):
    with pytest.raises(ValueError, match=r"is a Schedule, but .*Use"):
        call()


@pytest.mark.slow
def test_a_fit_finds_times_and_values_with_honest_errors():
    # Both switches fall on times of the data, where the misfit has kinks.
    curve = np.asarray(jb.solve(MODEL, CUBIC, DAYS, initial=0.1).density)
    guess, scores, at_kinks = SIS(Schedule([1.4, 3.6], [1.0, 0.4, 0.8])), [], 0
    for noise in np.random.default_rng(0).normal(0, 0.002, (25, DAYS.size)):
        data = jb.Observations(DAYS, curve + noise, error=0.002)
        found = jb.fit(guess, CUBIC, data, free=["infection.times", "infection"], initial=0.1)
        assert found.converged
        best, errors = found.values["infection"], found.errors["infection"]
        misses = np.append(best.times - LOCKDOWN.times, best.values - LOCKDOWN.values)
        scores.append(misses / np.append(errors.times, errors.values))
        at_kinks += np.isclose(best.times, LOCKDOWN.times, rtol=1e-9).any()
    assert at_kinks
    assert_allclose(np.sqrt(np.mean(np.square(scores), 0)), 1, atol=0.45)
    assert_allclose(np.sqrt(np.diag(found.covariance)), [*errors.times, *errors.values])


def test_a_fit_frees_single_numbers_even_of_one_group():
    def model(time, rate):
        return SIS(Schedule([time], [0.9, PerGroup({"b": rate}, default=0.9)]))

    data = jb.solve(model(2.1, 0.2), CLUBS, DAYS, initial=0.1)
    free = ["infection.times[0]", "infection.values[1][b]"]
    found = jb.fit(model(3.0, 0.5), CLUBS, data, free=free, initial=0.1)
    best, errors = found.model.infection, found.errors["infection"]
    assert_allclose([best.times[0], best.values[1]["b"]], [2.1, 0.2], rtol=1e-5)
    assert best.values[0] == best.values[1]["a"] == 0.9
    assert errors.values[0] == errors.values[1]["a"] == 0


@pytest.mark.parametrize(
    ("free", "words"),
    [
        ("infection.time", "Did you mean 'infection.times"),
        ("infection.times[2]", "names such as"),
        ("recovery.times", "recovery is not a Schedule"),
        (["infection", "infection[1]"], r"infection.values\[1\] twice"),
    ],
)
def test_a_fit_names_what_it_cannot_free(free, words):
    with pytest.raises(ValueError, match=words):
        jb.fit(MODEL, CUBIC, jb.Observations(TS, 0.1 + 0 * TS), free=free, initial=0.1)


def test_a_sweep_over_a_date_is_saved_and_resumed(tmp_path):
    def swept(model):
        over = {"infection.times[0]": [0, 2, 5], "infection.values[1]": [0.0, 0.3]}
        options = {"ts": TS, "initial": 0.1, "path": tmp_path / "dates.nc"}
        return jb.sweep(jb.solve, model, CUBIC, over=over, **options)

    with pytest.warns(UserWarning, match="2 of 6"):
        found = swept(MODEL)
    expected = jb.solve(SIS(Schedule([2, 4], [1.5, 0.3, 1.0])), CUBIC, TS, initial=0.1)
    assert_allclose(found.density[1, 1], expected.density, rtol=1e-7)
    assert "sorted" in found.message[2, 0].item()
    assert json.loads(found.attrs["parameters"])["infection"]["times"] == [1, 4]
    with pytest.warns(UserWarning, match="2 of 6"):
        xr.testing.assert_identical(swept(MODEL), found)
    with pytest.raises(ValueError, match="differ"):
        swept(SIS(Schedule([1, 4.5], LOCKDOWN.values)))
    assert marks(jb.plot.curves(found, along="ts")) == [4]


def test_a_sweep_over_whole_schedules():
    over = {"infection": {"none": 1.5, "lockdown": LOCKDOWN}}
    found = jb.sweep(jb.solve, SIS(1.0), CUBIC, over=over, ts=TS, initial=0.1)
    expected = jb.solve(MODEL, CUBIC, TS, initial=0.1).density
    assert_allclose(found.density.sel(infection="lockdown"), expected)
    with pytest.raises(ValueError, match="names such as"):
        jb.sweep(jb.solve, MODEL, CUBIC, over={"infection.times": [1]}, ts=TS, initial=0.1)


def marks(ax):
    times = [line.get_xdata()[0] for line in ax.lines if line.get_gid() == "switch"]
    plt.close(ax.figure)
    return times


def test_plots_mark_each_switch_once():
    model = SIS(LOCKDOWN, Schedule([2, 4, 99], [1.0, 2.0, 1.0, 2.0]))
    theory = jb.solve(model, CLUBS, TS, initial=0.3)
    runs = jb.simulate(model, CLUBS, TS, initial=0.3, runs=3, seed=0)
    for draw in (jb.plot.series, jb.plot.shares, jb.plot.groups):
        assert marks(draw(theory, ax=draw(runs))) == [1, 2, 4]
    assert marks(jb.plot.paths(runs)) == [1, 2, 4]
    assert not marks(jb.plot.series(jb.simulate(SIS(1.0), CLUBS, TS, initial=0.3, seed=0)))


def test_the_command_line_takes_a_schedule(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    problem = "SIS infection=1.5,0.2@1,1@4 --degrees regular:3"
    options = "--set ts=0:6:25 --set initial=0.1 --output out.nc"
    assert main(f"sweep solve {problem} --over infection.times[0]=1,2 {options}".split()) == 0
    curve = jb.solve(MODEL, CUBIC, DAYS, initial=0.1).density
    assert_allclose(xr.load_dataset("out.nc").density[0], curve, rtol=1e-7)

    np.savetxt("cases.csv", np.c_[DAYS, curve], delimiter=",", header="t,density", comments="")
    problem, _ = problem.replace("0.2@1", "0.4@1.4"), capsys.readouterr()
    free = "--free infection.times,infection"
    assert main(f"fit {problem} --data cases.csv {free} --initial 0.1 --json".split()) == 0
    found = json.loads(capsys.readouterr().out)["values"]["infection"]
    assert_allclose([*found["times"], *found["values"]], [1, 4, 1.5, 0.2, 1], rtol=1e-4)

    assert main(["compare", "SIS", "infection=0.2@1,1@4"]) != 0
    assert "a first value and then VALUE@TIME" in capsys.readouterr().err


def one_club(rate, other=0.8):
    return Schedule([1], [0.8, PerGroup({"a": rate}, default=other)])


def test_a_schedule_of_groups_prints_and_pickles():
    text = "Schedule(times=[1], values=[0.8, PerGroup({'a': 0.2}, default=0.8)])"
    assert repr(pickle.loads(pickle.dumps(one_club(0.2)))) == text
    assert text in str(SIS(one_club(0.2)))
    assert repr(Schedule([], [PerGroup([1, 2])])) == "Schedule(times=[], values=[PerGroup([1, 2])])"
    jax.eval_shape(lambda schedule: len(repr(schedule)), one_club(0.2))


@pytest.mark.parametrize(
    ("over", "second"),
    [
        ({"recovery": [1]}, one_club(0.2)),
        ({"infection": [one_club(0.2), one_club(0.4)]}, one_club(0.4)),
        ({"infection.values[1][a]": [0.2, 0.4]}, one_club(0.4)),
        ({"infection.values[1].default": [0.8, 0.1]}, one_club(0.2, 0.1)),
    ],
)
def test_a_schedule_of_groups_sweeps(over, second, tmp_path):
    options = {"ts": [3], "initial": 0.5}
    model, path = SIS(one_club(0.2)), tmp_path / "a.nc"
    data = jb.sweep(jb.simulate, model, CLUBS, over=over, path=path, seed=0, **options)
    alone = jb.simulate(SIS(second), CLUBS, seed=int(data.point_seed[-1]), **options)
    np.testing.assert_array_equal(data.by_group[-1], alone.by_group)
    assert xr.load_dataset(path).identical(data)


def test_entries_of_labels_that_read_alike_are_swept_apart():
    model = SIS(Schedule([1], [0.8, PerGroup({1: 0.1, "1": 0.2})]))
    over = {"infection.values[1][1]": [3], "infection.values[1]['1']": [4]}
    data = jb.sweep(lambda model, network: model, model, None, over=over)
    assert data.infection_values_1.values.ravel().tolist() == [3, 4]
