import errno
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import xarray as xr

import jaxbin as jb

SIS = jb.models.SIS(0.5)
NET = jb.Degrees.regular(4)
VERSION_1 = Path(__file__).parent / "version-1.nc"

pytestmark = pytest.mark.filterwarnings("ignore:.*may be stale")

calls = []


def noisy(model, network, *, seed, scale=1.0):
    calls.append(model.infection)
    return {"x": scale * np.random.default_rng(seed).normal(size=3), "whole": int(model.infection)}


def run(path, analysis=noisy, model=SIS, network=NET, **changes):
    calls.clear()
    arguments = {"over": {"infection": [1, 2, 3, 4]}, "seed": 1} | changes
    return jb.sweep(analysis, model, network, path=path, **arguments)


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def fail_on_write(monkeypatch, number, error):
    """The disk takes `number` files, and then refuses."""
    allowed, fsync = iter(range(number)), os.fsync

    def refusing(descriptor):
        if os.path.isfile(descriptor) and next(allowed, None) is None:
            raise error
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", refusing)


def test_a_sweep_ends_as_one_file_that_the_same_call_returns(tmp_path):
    path = tmp_path / "new folder" / "São Paulo.nc"
    data = run(path)
    assert list(path.parent.iterdir()) == [path]
    assert xr.load_dataset(path).identical(data)
    assert run(None).identical(data)
    assert run(path, over={"infection": np.arange(1.0, 5)}, scale=1).identical(data)
    assert not calls


@pytest.mark.parametrize("writes", range(6))
@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "Disk full"), KeyboardInterrupt()])
def test_a_full_disk_or_ctrl_c_at_any_write_loses_nothing(tmp_path, monkeypatch, writes, error):
    with monkeypatch.context() as patch:
        fail_on_write(patch, writes, error)
        with pytest.raises(type(error)):
            run(tmp_path / "a.nc")
    data = run(tmp_path / "a.nc")
    assert calls == [1, 2, 3, 4][max(writes - 1, 0) :]
    assert data.identical(run(None))
    assert [file.name for file in tmp_path.iterdir()] == ["a.nc"]


# One process imports jaxbin and forks, before JAX has any threads, a child for each moment.
KILLED = """
import itertools, os, signal, sys, warnings
import jaxbin.sweeps.sweep, netCDF4
from jaxbin import models, sweep

warnings.filterwarnings("ignore", ".*may be stale")

def analysis(model, network):
    with open("calls", "a") as log:
        print(int(model.infection), file=log)
    return {"x": model.infection ** 0.5}

def attempt(moment):
    if not os.fork():
        steps = itertools.count()
        def mortal(function):
            def call(*arguments):
                if next(steps) == moment:
                    os.kill(os.getpid(), signal.SIGKILL)
                return function(*arguments)
            return call
        for name in ("mkdir", "fsync", "replace", "unlink", "rmdir"):
            setattr(os, name, mortal(getattr(os, name)))
        sweep(analysis, models.SIS(1), None, over={"infection": [1, 2]}, path="out/a.nc")
        os._exit(0)
    return os.waitstatus_to_exitcode(os.wait()[1])

import xarray
xarray.Dataset({"warm": 1}).to_netcdf(engine="netcdf4")
root = os.getcwd()
for moment in itertools.count():
    os.makedirs(f"{root}/{moment}/out")
    os.chdir(f"{root}/{moment}")
    open("calls", "w").close()
    code = attempt(moment)
    saved = 2 if os.path.exists("out/a.nc") else sum(
        name.endswith(".npz") for _, _, names in os.walk("out") for name in names)
    open("calls", "w").close()
    print(moment, code, saved, attempt(None), flush=True)
    if code != -signal.SIGKILL:
        break
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")
def test_sigkill_before_any_step_on_the_disk_resumes_without_redoing_saved_work(tmp_path):
    output = subprocess.check_output([sys.executable, "-c", KILLED], cwd=tmp_path, timeout=300)
    moments, codes, saved, resumed = np.loadtxt(output.splitlines(), int).T
    assert codes.tolist() == [-signal.SIGKILL] * (codes.size - 1) + [0]
    assert set(saved) == {0, 1, 2}
    assert not resumed.any()
    whole = xr.load_dataset(tmp_path / f"{moments[-1]}/out/a.nc")
    np.testing.assert_allclose(whole.x, [1, 2**0.5])
    for moment, count in zip(moments, saved, strict=True):
        folder = tmp_path / str(moment)
        assert (folder / "calls").read_text().split() == ["1", "2"][count:]
        assert os.listdir(folder / "out") == ["a.nc"]
        assert xr.load_dataset(folder / "out/a.nc").identical(whole)


def test_a_damaged_part_is_computed_again(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        fail_on_write(patch, 5, OSError())
        with pytest.raises(OSError, match="is safe"):
            run(tmp_path / "a.nc")
    part = next(tmp_path.rglob("*.npz"))
    part.write_bytes(part.read_bytes()[:100])
    with pytest.warns(UserWarning, match="damaged"):
        data = run(tmp_path / "a.nc")
    assert len(calls) == 1
    assert data.identical(run(None))


@pytest.mark.parametrize("finished", [True, False])
@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"analysis": lambda model, network, seed: 1}, "analysis"),
        ({"model": jb.models.SIS(0.5, 2)}, "model"),
        ({"model": jb.models.ContactProcess(0.5)}, "model"),
        ({"network": jb.Degrees.regular(5)}, "network"),
        ({"network": nx.complete_graph(5)}, "network"),
        ({"scale": 1.000001}, "options"),
        ({"over": {"infection": [1, 2, 3, 5]}}, "grid"),
        ({"seed": 2}, "seed"),
    ],
)
def test_another_sweeps_work_is_refused_and_untouched(
    tmp_path, monkeypatch, finished, change, part
):
    if finished:
        run(tmp_path / "a.nc")
    else:
        with monkeypatch.context() as patch:
            fail_on_write(patch, 3, KeyboardInterrupt())
            with pytest.raises(KeyboardInterrupt):
                run(tmp_path / "a.nc")
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=f"different sweep: it differs in {part}\\."):
        run(tmp_path / "a.nc", **change)
    assert contents(tmp_path) == before


def test_other_files_are_refused_and_untouched(tmp_path):
    (tmp_path / "notes.nc").write_text("my notes")
    (tmp_path / "folder.nc.parts").mkdir()
    (tmp_path / "folder.nc.parts" / "notes").write_text("my notes")
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc")
    run(None).assign_attrs(format_version=3).to_netcdf(tmp_path / "newer.nc")
    before = contents(tmp_path)
    reasons = {"notes": "be read", "folder": "be read", "other": "not a sweep", "newer": "newer"}
    for name, words in reasons.items():
        with pytest.raises(ValueError, match=words):
            run(tmp_path / f"{name}.nc")
    assert contents(tmp_path) == before


def test_a_file_of_version_1_is_still_recognised(tmp_path):
    path = shutil.copy(VERSION_1, tmp_path)
    data = jb.sweep(
        *(jb.simulate, jb.models.SIS(0.5, recovery=0.7), jb.Degrees.poisson(3.0, 8)),
        over={"infection": [0.25, 0.5], "size": [20, 30]},
        path=path,
        ts=[0, 1.5],
        initial=0.3,
        runs=2,
        seed=11,
    )
    assert Path(path).read_bytes() == VERSION_1.read_bytes()
    assert data.attrs["format_version"] == 1
    assert data.density.dims == ("infection", "size", "run", "ts")
    over = {"infection": [0.25, 0.5], "scale": [20, 30]}
    np.testing.assert_array_equal(run(None, over=over, seed=11).point_seed, data.point_seed)


def test_text_stays_text(tmp_path):
    words = ["=1+1", "$x^2$", "<b>São</b>", "007", "NA", "days since 2000-01-01", "a\0b"]
    data = run(tmp_path / "a.nc", lambda m, n, seed, word: word, over={"word": words})
    stored = xr.load_dataset(tmp_path / "a.nc")
    assert stored.identical(data)
    assert stored.value.values.tolist() == stored.word.values.tolist() == [*words[:-1], r"a\x00b"]
