import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import jaxbin as jb
from jaxbin.sweeps import lock

pytestmark = pytest.mark.filterwarnings("ignore:.*may be stale")

HOLDER = """
import pathlib, sys
from jaxbin.sweeps.lock import locked
with locked(pathlib.Path(sys.argv[1])) as is_ours:
    print(is_ours, flush=True)
    input()
"""


def run(path, analysis=lambda model, network: model.infection):
    return jb.sweep(analysis, jb.models.SIS(1), None, over={"infection": [2]}, path=path)


def refuse(code):
    def call(*_):
        raise OSError(code, os.strerror(code))

    return call


def test_another_process_keeps_a_sweep_out_until_it_is_killed(tmp_path):
    command = [sys.executable, "-c", HOLDER, tmp_path / "a.nc.parts.lock"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline().strip() == b"True"
        with pytest.raises(ValueError, match="another sweep is running"):
            run(tmp_path / "a.nc")
        assert os.listdir(tmp_path) == ["a.nc.parts.lock"]
        holder.kill()
    assert run(tmp_path / "a.nc").value == 2
    assert os.listdir(tmp_path) == ["a.nc"]


@pytest.mark.parametrize("has_locks", [True, False])
def test_another_thread_is_refused(tmp_path, monkeypatch, has_locks):
    def analysis(model, network):
        with ThreadPoolExecutor(1) as pool:
            return str(pool.submit(run, tmp_path / "." / "a.nc").exception())

    if not has_locks:
        monkeypatch.setattr(lock, "_lock", refuse(errno.ENOLCK))
    assert "another sweep is running" in run(tmp_path / "a.nc", analysis).value.item()
    assert os.listdir(tmp_path) == ["a.nc"]


@pytest.mark.parametrize("left_behind", [True, False])
def test_a_finished_file_opens_in_a_read_only_folder(tmp_path, monkeypatch, left_behind):
    data = run(tmp_path / "a.nc")
    if left_behind:
        (tmp_path / "a.nc.parts.lock").touch()
    for name in ("open", "mkdir", "unlink", "rmdir"):
        monkeypatch.setattr(os, name, refuse(errno.EROFS))
    assert run(tmp_path / "a.nc").identical(data)


def test_a_lock_file_that_was_removed_meanwhile_is_made_again(tmp_path, monkeypatch):
    removals = [(tmp_path / "lock").unlink]
    monkeypatch.setattr(lock, "_lock", lambda _: removals and removals.pop()())
    with lock.locked(tmp_path / "lock") as is_ours:
        assert is_ours
        assert os.listdir(tmp_path) == ["lock"]
