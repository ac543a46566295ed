"""A saved sweep is reused in silence only if it is surely that of this call."""

import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxbin as jb
from jaxbin.cli.main import main
from jaxbin.sweeps.identity import Identity
from jaxbin.sweeps.job import as_job

HERE = Path(__file__).parent
NET = jb.Degrees([2, 3], [1, 1])
IMPORTS = """
import functools, jax, jaxbin as jb, numpy as np, optax, pandas as pd, scipy.stats, types
model = jb.models.SIS(0.5)
"""

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def cell(source, **names):
    """The names that a notebook has after running this source."""
    namespace = {"__name__": "__main__", **names}
    exec(IMPORTS + source, namespace)
    return namespace


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.nc"


def own_analysis(names, path, **options):
    over = {"infection": [1.0, 2.0]}
    return jb.sweep(names["analysis"], names["model"], NET, over=over, path=path, **options)


@pytest.mark.parametrize(
    ("setup", "expression"),
    [
        ("", "0 < X < 3"),
        ("", "(X or 1) * model.infection"),
        ("", "sum(X for _ in range(2))"),
        ("def helper():\n    a = b = X\n    return a + b", "helper()"),
        ("def helper(x=X):\n    return x", "helper()"),
        ("helper = (lambda x: lambda: x)(X)", "helper()"),
        ("helper = functools.partial(max, X)", "helper(0)"),
        ("helper = functools.cache(lambda: X)", "helper()"),
        ("helper = jax.grad(lambda x: X * x)", "helper(1.0)"),
        ("def helper(): pass\nhelper.x = X", "helper.x"),
        ("class Config:\n    x = X", "Config.x"),
        ("class A:\n    def __len__(self): return X\nclass B(A): pass", "len(B())"),
        ("config = types.ModuleType('lab_config')\nconfig.x = X", "config.x"),
        ("config = types.SimpleNamespace(x={'y': [X]})", "config.x['y'][0]"),
        ("sgd = optax.sgd(X)", "sgd.update(1.0, sgd.init(0.0))[0]"),
        ("series = pd.Series([X])", "series.add(1).sum()"),
        ("rng = np.random.default_rng()", "X + 0 * rng.normal()"),
        ("items = np.array([X, object()])", "items[0]"),
        ("law = scipy.stats.gamma(X)", "law.cdf(1)"),
    ],
)
def test_a_changed_outer_value_is_refused_and_an_unchanged_one_resumes(path, setup, expression):
    source = f"{setup}\ndef analysis(model, network):\n    return {expression}"
    first = own_analysis(cell(source, X=2), path)
    with pytest.warns(UserWarning, match="may be stale: your own code may read"):
        assert own_analysis(cell("# A note.\n" + source, X=2), path).identical(first)
    with pytest.raises(ValueError, match=r"differs in .*force_resume=True"):
        own_analysis(cell(source, X=5), path)


def test_a_global_that_only_shares_its_name_with_an_attribute_does_not_count(path):
    source = "def analysis(model, network):\n    return model.infection"
    own_analysis(cell(source, infection=1), path)
    data = own_analysis(cell(source, infection=2), path, force_resume=True)
    assert data.value.values.tolist() == [1, 2]


@pytest.mark.parametrize("stop", [2.0, None])
@pytest.mark.parametrize(
    ("start", "statement"),
    [
        ("[]", "log.append(1)"),
        ("0", "global log; log += 1"),
        ("{'n': 0}", "log['n'] += 1"),
        ("{}", "key = 1; log[key] = 2"),
    ],
)
def test_a_log_that_the_function_keeps_does_not_count(path, start, statement, stop):
    source = f"""
log = {start}
def analysis(model, network):
    {statement}
    if model.infection == next(stops, None):
        raise KeyboardInterrupt
    return model.infection
"""
    names = cell(source, stops=iter([None, stop]))
    if stop:
        with pytest.raises(KeyboardInterrupt):
            own_analysis(names, path)
    else:
        own_analysis(names, path)
    for _ in range(2):
        with pytest.warns(UserWarning, match="such as the variable log"):
            assert own_analysis(names, path).value.values.tolist() == [1, 2]


def test_force_resume_reuses_results_and_tells_only_of_certain_changes(path):
    source = "def analysis(model, network, seed):\n    return X"
    first = own_analysis(cell(source, X=2), path, seed=1)
    assert own_analysis(cell(source, X=2), path, seed=1, force_resume=True).identical(first)
    with pytest.warns(UserWarning, match="differs in the variable X. Its results are used"):
        assert own_analysis(cell(source, X=5), path, seed=1, force_resume=True).identical(first)
    with pytest.raises(ValueError, match="differs in seed"):
        own_analysis(cell(source, X=2), path, seed=2, force_resume=True)
    with pytest.raises(ValueError, match="force_resume needs path"):
        own_analysis(cell(source, X=2), None, seed=1, force_resume=True)
    with pytest.raises(TypeError, match="force_resume must be True or False"):
        own_analysis(cell(source, X=2), path, seed=1, force_resume="no")


def test_the_command_can_force_a_resume(path, capsys):
    line = "sweep simulate SIS --over infection=1,2 --degrees regular:2 --set size=10 --set seed=0"
    words = [*line.split(), "--set", "ts=[1]", "--output", str(path), "--set"]
    assert main([*words, "initial=0.5"]) == 0
    assert main([*words, "initial=0.6"]) == 2
    with warnings.catch_warnings(action="default"):
        assert main([*words, "initial=0.6", "--force-resume"]) == 0
    assert "differs in options. Its results are used" in capsys.readouterr().err


SCRIPT = """
import os, numpy as np, scipy.stats, jax, jaxbin as jb
from scipy.stats import poisson

WORDS, SLOPE = {"a", "b", "c"}, jax.vmap(jax.grad(lambda x: x * x))

def unchanged(model, network):
    return poisson.pmf(1, model.infection) + len(WORDS) + SLOPE(np.ones(1)) + ("a" in {"a", "z"})

def changed(model, network):
    from lab import config
    return config.X

for analysis in (unchanged, changed):
    try:
        path = analysis.__name__ + ".nc"
        jb.sweep(analysis, jb.models.SIS(1), None, over={"infection": [1]}, path=path)
        print("done")
    except ValueError as error:
        print(error)
"""


@pytest.mark.slow
def test_a_script_resumes_in_a_new_process_unless_a_module_that_it_imports_has_changed(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab" / "__init__.py").touch()
    outputs = []
    for value in (2, 50):
        (tmp_path / "lab" / "config.py").write_text(f"X = {value}")
        environment = os.environ | {"PYTHONHASHSEED": str(value)}
        command = [sys.executable, "script.py"]
        outputs += subprocess.check_output(command, cwd=tmp_path, env=environment).splitlines()
    assert outputs[:3] == [b"done"] * 3
    assert b"differs in the variable lab.config.X." in outputs[3]


MODEL = """
class Own(jb.Model):
    strength: float = 0.0
    scale = 1.0
    def rates(self, k, q):
        return self.strength * self.scale * q * globals()["X"], 1.0
model = Own()
"""
PAIRS = """
class Own(jb.PairModel):
    strength: float = 0.0
    def rates(self, k, q):
        return 0.0, 1.0
    def pair_rates(self, k, q, k_other, q_other):
        return self.strength * k_other**X, 0.0
model = Own()
"""


def own_model(source, path, x=1, over=None, network=NET):
    over = over or {"strength": [0.0, 1.0]}
    options = {"ts": [1.0], "initial": 0.5, "size": 20, "seed": 0}
    return jb.sweep(
        jb.simulate, cell(source, X=x)["model"], network, over=over, path=path, **options
    )


@pytest.mark.parametrize(
    ("source", "edited", "x", "over"),
    [
        (MODEL, MODEL, 2, None),
        (MODEL, MODEL + "Own.scale = 1.000001", 1, None),
        (MODEL, MODEL.replace(", 1.0", ", 1.0 + (q == 3)"), 1, None),
        (PAIRS, PAIRS, 2, None),
        *[
            (
                source := f"model = jb.models.Threshold(count={count})",
                source,
                2,
                {"fraction": [None]},
            )
            for count in ("lambda k: X", "{2: 1, 3: X}.get")
        ],
    ],
    ids=["global", "class attribute", "one cell", "pair rates", "function", "table"],
)
def test_a_model_whose_rates_changed_is_refused(path, source, edited, x, over):
    first = own_model(source, path, over=over)
    assert own_model(source, path, over=over).identical(first)
    with pytest.raises(ValueError, match="differs in the model's rates"):
        own_model(edited, path, x, over)


def test_a_model_rewritten_with_the_same_rates_resumes_in_silence(path):
    first = own_model(MODEL, path)
    assert first.identical(own_model(MODEL, None))
    rewritten = MODEL.replace("self.scale * q", "(q + q * (k > 3))  * 1") + "# A note."
    assert own_model(rewritten, path).identical(first)


def test_rates_are_compared_on_every_network(path):
    over = {"strength": [1.0], "network": [NET, jb.Degrees.regular(4)]}
    own_model(MODEL, path, over=over, network=None)
    with pytest.raises(ValueError, match="differs in the model's rates"):
        own_model(MODEL.replace(", 1.0", ", 1.0 + (k > 3)"), path, over=over, network=None)


@pytest.mark.parametrize(
    ("analysis", "options", "edit"),
    [
        (jb.steady_state, {"closure": "mf", "initial": 0.5}, (", 1.0", ", 1.0 + q % 1")),
        (jb.critical_point, {"parameter": "strength", "bracket": (0, 1)}, ("* q", "* 2 * q")),
    ],
)
def test_rates_that_can_only_be_sampled(path, monkeypatch, analysis, options, edit):
    """Mean field reads them at any q, and a search at any value of its parameter."""
    monkeypatch.setattr("jaxbin.sweeps.job.Job.call", lambda job, values: {"value": np.ones(())})

    def run(source):
        model = cell(source, X=1)["model"]
        return jb.sweep(analysis, model, None, over={"network": [NET]}, path=path, **options)

    assert run(MODEL).identical(run("# A note." + MODEL))
    with pytest.raises(ValueError, match="differs in the model's rates"):
        run(MODEL.replace(*edit))
    with pytest.warns(UserWarning, match="only a sample of its rates"):
        run(MODEL.replace("* q", "* 1 * q"))


def test_rates_too_many_to_compare_give_a_warning(path, monkeypatch):
    monkeypatch.setattr("jaxbin.sweeps.rates._MOST_RATES", 20)
    own_model(MODEL, path)
    with pytest.warns(UserWarning, match="rates could not be compared"):
        own_model(MODEL, path)


@pytest.mark.parametrize("name", ["version-1-own.nc", "version-1-own.nc.parts"])
def test_a_users_sweep_of_version_1_resumes_with_a_warning_that_stays(tmp_path, name):
    """Both were written by jaxbin 0.1.0. The folder holds the first two points."""
    (shutil.copytree if name.endswith("parts") else shutil.copy)(HERE / name, tmp_path / name)
    calls = []

    def up(model, network, *, closure):
        calls.append(model.strength)
        return model.rates(3.0, 2.0)[0]

    def run(closure):
        over, model = {"strength": [1, 2, 3]}, cell(MODEL, X=1)["model"]
        return jb.sweep(up, model, NET, over=over, path=path, closure=closure)

    path = tmp_path / "version-1-own.nc"
    with pytest.raises(ValueError, match=r"differs in options\."):
        run(jb.Moments(3))
    for _ in range(2):
        with pytest.warns(UserWarning, match="another jaxbin.*rates could not be compared"):
            assert run(jb.Moments(2)).value.values.tolist() == [2, 4, 6]
    assert calls == ([3] if name.endswith("parts") else [])
    assert xr.load_dataset(path).value.values.tolist() == [2, 4, 6]


def test_naming_the_default_closure_changes_nothing():
    """Files that were saved with closure="ame" have the digest of a call without it."""

    def parts(**options):
        options |= {"initial": 0.5}
        over = {"infection": [1.0]}
        return Identity(as_job(jb.steady_state, jb.models.SIS(1), NET, over, options)).parts

    assert parts(closure="ame") == parts() != parts(closure="pa")
