"""What compiles, what is read afresh, and what a long call lets through."""

import _thread
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbin as jb
from jaxbin.closures.posing import make_problem
from jaxbin.core import compilation
from jaxbin.core.support import Call
from jaxbin.core.versions import enable_x64
from jaxbin.models import SIS, Glauber, Threshold
from tests.support import CUBIC, QUARTIC, compilations

HUBS = jb.Degrees([2, 2600], [0.9999, 0.0001])
ANALYSES = {
    "solve": lambda *a, ts, **o: jb.solve(*a, ts, initial=0.3, **o),
    "steady_state": lambda *a, ts, **o: jb.steady_state(*a, initial=0.3, **o),
    "fluctuations": lambda *a, ts, **o: jb.fluctuations(*a, initial=0.3, **o),
    "in time": lambda *a, ts, **o: jb.fluctuations(*a, ts, initial=0.3, **o),
    "langevin": lambda *a, ts, **o: jb.langevin(*a, ts, initial=0.3, size=1e4, seed=0, **o),
}
outer = {"rate": 0.5}


class ReadsAGlobal(jb.Model):
    def rates(self, k, q):
        return outer["rate"] * q, 1.0


class ReadsItsClass(jb.Model):
    rate = 0.5

    def rates(self, k, q):
        return self.rate * q, 1.0


@pytest.mark.parametrize("name", ANALYSES)
def test_one_program_serves_other_models_times_and_networks(name):
    analysis = ANALYSES[name]
    analysis(SIS(1.0), jb.Degrees([2, 5, 7], [3, 2, 1]), ts=[0.5, 1.0])
    with compilations() as compiled:
        analysis(Glauber(9.0), jb.Degrees([2, 5, 7], [3, 2, 1]), ts=[0.5, 1.0])
        analysis(ReadsAGlobal(), jb.Degrees([3, 4, 6, 7], [4, 3, 2, 1]), ts=[0.1, 0.5, 1.0])
    assert compiled == []


def test_power_laws_up_to_degree_40_take_few_shapes():
    def shapes(k_max):
        problem = make_problem(Call.SOLVE, SIS(1.0), jb.Degrees.power_law(2.5, 2, k_max), "ame")
        leaves, structure = jax.tree.flatten(problem._arrangement.layout)
        return structure, *map(np.shape, leaves)

    assert len(set(map(shapes, range(10, 41)))) <= 8


@pytest.mark.parametrize(
    ("name", "closure"), [*[(name, "ame") for name in ANALYSES], ("solve", "mf")]
)
@pytest.mark.parametrize("model", [ReadsAGlobal, ReadsItsClass])
def test_values_outside_the_model_are_read_afresh(model, name, closure, monkeypatch):
    for rate in (0.5, 2.0):
        monkeypatch.setitem(outer, "rate", rate)
        monkeypatch.setattr(ReadsItsClass, "rate", rate)
        ours, built_in = (
            ANALYSES[name](m, QUARTIC, ts=[2.0], closure=closure).density
            for m in (model(), SIS(rate))
        )
        np.testing.assert_allclose(ours, built_in, rtol=1e-12)


@pytest.mark.parametrize("closure", ["ame", "mf"])
def test_a_thresholds_function_is_called_afresh(closure, monkeypatch):
    model = Threshold(count=lambda k: outer["rate"] * k)
    for rate in (0.25, 0.75):
        monkeypatch.setitem(outer, "rate", rate)
        ours, plain = (
            jb.solve(m, QUARTIC, [2.0], initial=0.3, closure=closure).density
            for m in (model, Threshold(count=4 * rate))
        )
        np.testing.assert_allclose(ours, plain, rtol=1e-12)


@pytest.mark.slow
def test_a_critical_point_follows_a_global(monkeypatch):
    class Scaled(jb.Model):
        infection: float

        def rates(self, k, q):
            return self.infection * q, outer["rate"]

    for rate in (0.5, 2.0):
        monkeypatch.setitem(outer, "rate", rate)
        point = jb.critical_point(Scaled(1.0), QUARTIC, "infection", bracket=(0, 3), closure="pa")
        assert point.value == pytest.approx(rate / 3)


@pytest.mark.parametrize("name", ANALYSES)
def test_where_a_call_pauses_does_not_change_its_result(name, monkeypatch):
    whole = ANALYSES[name](SIS(1.0), QUARTIC, ts=[0.5, 1.0])
    monkeypatch.setattr(compilation, "_VALUES_IN_A_FIRST_SLICE", 1)
    monkeypatch.setattr(compilation, "_SECONDS_IN_A_SLICE", 1e-9)
    sliced = ANALYSES[name](SIS(1.0), QUARTIC, ts=[0.5, 1.0])
    jax.tree.map(np.testing.assert_array_equal, whole, sliced)


def paths(until):
    return jb.langevin(SIS(1.0), CUBIC, [until], initial=0.3, size=1e4, runs=700, seed=0).density


def mean(until):
    options = {"initial": 0.3, "solver": "explicit", "max_steps": 10**9}
    return jb.solve(SIS(1.0), HUBS, [until], **options).density


@pytest.mark.slow
@pytest.mark.parametrize("analysis", [paths, mean])
def test_ctrl_c_ends_a_call_that_would_run_for_days(analysis):
    before = analysis(0.01)
    threading.Timer(0.5, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        analysis(1e6)
    np.testing.assert_array_equal(analysis(0.01), before)


def test_a_long_call_shows_its_progress(monkeypatch, capsys):
    bar = compilation.progress_bar
    monkeypatch.setattr(compilation, "progress_bar", lambda *arguments: bar(*arguments, True))
    monkeypatch.setattr(compilation, "_VALUES_IN_A_FIRST_SLICE", 1)
    jb.solve(SIS(1.0), QUARTIC, [1.0], initial=0.3)
    assert "solve: steps" in capsys.readouterr().err


def test_settings_of_this_thread_are_kept():
    with enable_x64(False):
        assert paths(0.01).dtype == jnp.float32
