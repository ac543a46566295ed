import _thread
import multiprocessing
import os
import queue
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pytest
import xarray as xr

import jaxbin as jb
from jaxbin.core.versions import enable_x64
from jaxbin.sweeps.batches import Program

NET = jb.Degrees([2, 3], [1, 1])
THEORY = {"over": {"beta": np.linspace(0.1, 1, 21)}, "ts": [0.0, 1.0, 3.0], "initial": 0.05}


def theory(executor=None):
    return jb.sweep(jb.sir.solve, jb.sir.SIR(0.3), NET, executor=executor, **THEORY)


@pytest.fixture(scope="module")
def alone():
    return theory()


def as_in_a_notebook(source, **names):
    """A function that no other process can import."""
    namespace = {"__name__": "notebook", "jb": jb, "np": np, "os": os, **names}
    exec(source, namespace)
    return namespace["analysis"]


def dying_once(folder):
    """An analysis that kills its own worker, the first time that it reaches infection = 3."""
    source = """
def analysis(model, network, *, seed):
    with open(folder / "calls", "a") as log:
        print(int(model.infection), file=log)
    if model.infection == 3 and not (folder / "died").exists():
        (folder / "died").touch()
        os.kill(os.getpid(), fatal)
    return np.random.default_rng(seed).normal()
"""
    analysis = as_in_a_notebook(source, folder=folder, fatal=int(signal.SIGKILL))
    over = {"infection": [1, 2, 3, 4]}
    return lambda **where: jb.sweep(analysis, jb.models.SIS(1), None, over=over, seed=5, **where)


SCRIPT = """
import dataclasses
import equinox as eqx, jax

GAIN = 1.0

class Defaults(jb.Model):
    strength: float = 0.5
    def rates(self, k, q):
        return GAIN * self.strength, 1.0

class Required(jb.Model):
    strength: float
    def rates(self, k, q):
        return self.strength, 1.0

class Curve(eqx.Module):
    slope: float
    form: str = eqx.field(static=True, default="line")

@dataclasses.dataclass(frozen=True)
class Plain:
    factor: float

@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Registered:
    factor: float

class Heir(Defaults):
    decay: float = jb.models.parameter(0, default=1.0)
    power: int = eqx.field(static=True, default=1)
    parts: tuple = ()
    def rates(self, k, q):
        curve, plain, registered = self.parts
        up, _ = super().rates(k, q)
        return up * curve.slope * plain.factor * registered.factor, self.decay**self.power

class OwnInit(jb.models.SIS):
    def __init__(self, rate):
        self.infection, self.recovery, self.spontaneous = 0.0, 1.0, rate

class InheritedInit(OwnInit):
    pass

class Pairs(jb.PairModel):
    strength: float = 0.5
    def rates(self, k, q):
        return 0.0, 1.0
    def pair_rates(self, k, q, k_other, q_other):
        return self.strength, 0.0

heir = Heir(0.25, decay=2.0, power=3, parts=(Curve(2.0, "arc"), Plain(3.0), Registered(5.0)))

def analysis(model, network, *, other, nested, throw):
    def doubled(tree):
        return jax.tree.map(lambda x: 2 * x if isinstance(x, float | jax.Array) else x, tree)
    return {
        "model": doubled(model),
        "rate": model.rates(1.0, 1.0)[0],
        "other": doubled(other).strength,
        "nested": dict(zip(("up", "down"), doubled(nested["heir"]).rates(1.0, 1.0))),
        "form": doubled(nested["heir"]).parts[0].form,
        "made": InheritedInit(7.0).spontaneous,
    }
"""


def check_models_from_a_script(executor):
    script = {"__name__": "__main__", "jb": jb}
    with warnings.catch_warnings(action="ignore"):  # Equinox warns of any own __init__
        exec(SCRIPT, script)
    strength = np.array([0.1, 1.0, 2.0])
    others = [script["Required"](3.0), script["Pairs"](4.0, averaged=True), script["heir"]]
    # The same workers and classes twice, so that nothing compiled may outlive its sweep.
    for script["GAIN"] in (1.0, 3.0):
        data = jb.sweep(
            *(script["analysis"], script["Defaults"](), NET),
            over={"strength": strength, "other": others},
            nested={"heir": script["heir"]},
            executor=executor,
        )
        np.testing.assert_allclose(data.model_strength.T, [2 * strength] * 3)
        np.testing.assert_allclose(data.rate.T, [script["GAIN"] * strength] * 3)
        np.testing.assert_allclose(data.other_result, [[6, 8, 0.5]] * 3)
        np.testing.assert_allclose(data.nested_up, script["GAIN"] * 0.5 * 4 * 3 * 10)
        np.testing.assert_allclose(data.nested_down, 4**3)
        assert (data.form == "arc").all()
        assert (data.made == 7).all()
    options = {"initial": 0.3, "closure": "mf", "executor": executor}
    model = script["Required"](9.0)
    data = jb.sweep(jb.steady_state, model, NET, over={"strength": strength}, **options)
    np.testing.assert_allclose(data.density, strength / (1 + strength), rtol=1e-8)


@pytest.mark.slow
def test_several_devices_give_the_result_of_one(alone, tmp_path):
    script = """
import jax, jaxbin as jb, numpy as np
net, over = jb.Degrees([2, 3], [1, 1]), {"beta": np.linspace(0.1, 1, 21)}
model = jb.sir.SIR(0.3)
jb.sweep(jb.sir.solve, model, net, over=over, ts=[0.0, 1.0, 3.0], initial=0.05, path="a.nc")

from jaxbin.sweeps.batches import Program
evaluate = Program._evaluate
def watched(program, points, step):
    print(len(program._mapped(program._columns(points[:1] * step))[0].devices()))
    return evaluate(program, points, step)
Program._evaluate = watched
jb.sweep(lambda model, network, throw: model.beta**2, model, net, over=over)
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    command = [sys.executable, "-c", script]
    output = subprocess.check_output(command, cwd=tmp_path, env=os.environ | flags, timeout=300)
    assert set(output.split()) == {b"3"}
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "a.nc"), alone)


def test_threads_share_one_trace():
    traces = []

    def square(model, network, *, throw):
        traces.append(threading.Lock())
        return model.infection**2

    with ThreadPoolExecutor(3) as pool:
        over = {"infection": np.arange(40)}
        data = jb.sweep(square, jb.models.SIS(1), NET, over=over, executor=pool)
    np.testing.assert_array_equal(data.value, np.arange(40) ** 2)
    assert len(traces) == 1


def test_batches_that_share_the_cores_give_the_result_of_one(alone, monkeypatch):
    evaluate, threads = Program._evaluate, set()

    def watched(*arguments):
        threads.add(threading.current_thread())
        return evaluate(*arguments)

    monkeypatch.setattr(Program, "_evaluate", watched)
    for cores in (1, 3):
        monkeypatch.setattr("jaxbin.sweeps.workers.thread_count", lambda _, cores=cores: cores)
        xr.testing.assert_identical(theory(), alone)
        assert (len(threads) > 1) == (cores > 1)


@pytest.mark.slow
def test_dask_gives_the_same_results_and_outlives_a_worker(alone, tmp_path):
    distributed = pytest.importorskip("distributed")

    def simulation(executor=None):
        over, options = {"infection": [0.5, 1], "size": [30, 40]}, {"initial": 0.3, "seed": 2}
        model = jb.models.SIS(1)
        return jb.sweep(jb.simulate, model, NET, over=over, ts=[1], executor=executor, **options)

    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        local_directory=tmp_path,
    )
    with cluster, distributed.Client(cluster) as client:
        xr.testing.assert_identical(theory(client), alone)
        xr.testing.assert_identical(simulation(client), simulation())
        check_models_from_a_script(client)
        run = dying_once(tmp_path)
        data = run(executor=client)
    assert (tmp_path / "died").exists()
    xr.testing.assert_identical(data, run())


def test_a_pool_runs_a_scripts_models_and_a_killed_worker_loses_nothing_saved(tmp_path):
    run = dying_once(tmp_path)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        check_models_from_a_script(pool)
        with pytest.raises(BrokenExecutor):
            run(executor=pool, path=tmp_path / "a.nc")
    with pytest.warns(UserWarning, match="may be stale"):
        data = run(path=tmp_path / "a.nc")
    assert (tmp_path / "calls").read_text().split() == ["1", "2", "3", "3", "4"]
    xr.testing.assert_identical(data, run())


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forking_pool_is_refused():
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(ValueError, match="spawn"):
        theory(pool)


FORK_SERVER = """
import multiprocessing, sys
from concurrent.futures import ProcessPoolExecutor
import jaxbin as jb, jaxbin.sweeps.forking
if sys.argv[1] == "False":
    jaxbin.sweeps.forking._parent_has_jax_threads = lambda process: False
context = multiprocessing.get_context("forkserver")
context.set_forkserver_preload(["preloaded"])
with ProcessPoolExecutor(1, context) as pool:
    try:
        analysis = lambda model, network: 2 * model.infection
        data = jb.sweep(analysis, jb.models.SIS(1), None, over={"infection": [3]}, executor=pool)
        print(data.value.item())
    except (RuntimeError, ValueError) as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a fork server, and /proc")
@pytest.mark.parametrize(
    ("preloaded", "shows_threads", "words"),
    [
        ("import jaxbin", True, "6.0"),
        ("import jax; jax.devices()", True, "from a fork server"),
        ("import jax, jaxbin; jax.devices()", False, "This process was forked"),
    ],
)
def test_a_fork_server_is_refused_only_after_jax(tmp_path, preloaded, shows_threads, words):
    (tmp_path / "preloaded.py").write_text(preloaded)
    command = [sys.executable, "-c", FORK_SERVER, str(shows_threads)]
    assert words in subprocess.check_output(command, cwd=tmp_path, text=True, timeout=300)


def test_workers_use_the_callers_precision():
    def bits(model, network):
        return jax.numpy.zeros(()).dtype.itemsize * 8

    with enable_x64(False), ThreadPoolExecutor(1) as pool:
        data = jb.sweep(bits, jb.models.SIS(1), NET, over={"infection": [1]}, executor=pool)
    assert data.value == 32


def test_ctrl_c_stops_a_simulation_at_once_and_keeps_the_finished_point(tmp_path):
    pressed = []

    def press():
        pressed.append(time.monotonic())
        _thread.interrupt_main()

    def analysis(model, network, *, threads=None):
        # With infection the run would take days. Without, it dies out at once.
        if model.infection:
            threading.Timer(0.3, press).start()
        options = {"initial": 1.0, "size": 200, "seed": 0, "threads": threads}
        return jb.simulate(model, NET, [1e9], **options)

    before = set(threading.enumerate())
    over = {"infection": [0, 9, 10]}
    with pytest.raises(KeyboardInterrupt):
        jb.sweep(analysis, jb.models.SIS(1), NET, over=over, path=tmp_path / "a.nc", threads=1)
    for thread in set(threading.enumerate()) - before:
        if not thread.daemon:
            thread.join(10)
    assert time.monotonic() - pressed[0] < 5
    assert saved_points(tmp_path) == [0]


def test_points_share_the_cores_and_ctrl_c_stops_them_all():
    together, stopped = threading.Barrier(2), queue.SimpleQueue()

    def endless(model, network, *, threads):
        if together.wait(60) == 0:
            threading.Timer(0.2, _thread.interrupt_main).start()
        try:
            jb.simulate(model, NET, [1e9], initial=1.0, size=200, seed=0, threads=threads)
        except KeyboardInterrupt:
            stopped.put(threads)

    with pytest.raises(KeyboardInterrupt):
        jb.sweep(endless, jb.models.SIS(1), NET, over={"infection": [9, 10]}, threads=2)
    assert [stopped.get(timeout=60) for _ in range(2)] == [1, 1]


def saved_points(folder):
    points = []
    for file in folder.rglob("*.npz"):
        with np.load(file) as arrays:
            points += arrays["arr_0"].tolist()
    return sorted(points)


def test_ctrl_c_keeps_points_that_were_waiting_to_share_a_file(tmp_path):
    def analysis(model, network):
        if model.infection == 7:
            raise KeyboardInterrupt
        return model.infection

    over = {"infection": range(5000)}
    with pytest.raises(KeyboardInterrupt):
        jb.sweep(analysis, jb.models.SIS(1), NET, over=over, path=tmp_path / "a.nc")
    assert saved_points(tmp_path) == list(range(7))
    assert len(list(tmp_path.rglob("*.npz"))) == 2


def test_ctrl_c_keeps_what_an_executor_had_finished(tmp_path):
    class Interrupted(ThreadPoolExecutor):
        def submit(self, function, runner, row, points):
            if points[0] == 3:
                raise KeyboardInterrupt
            (future := super().submit(function, runner, row, points)).result()
            return future

    options = {"over": {"infection": range(5)}, "path": tmp_path / "a.nc"}
    with Interrupted(1) as pool, pytest.raises(KeyboardInterrupt):
        jb.sweep(lambda m, n: 1, jb.models.SIS(1), NET, executor=pool, **options)
    assert saved_points(tmp_path) == [0, 1, 2]


def test_a_second_sweep_reads_a_changed_variable_afresh():
    class Scaled(jb.Model):
        strength: float

        def rates(self, k, q):
            return scale * self.strength, 1.0

    def up(model, network, *, throw):
        return model.rates(1.0, 1.0)[0]

    for scale in (1, 2):
        data = jb.sweep(up, Scaled(1.0), NET, over={"strength": np.arange(20)})
        np.testing.assert_array_equal(data.value, scale * data.strength)
