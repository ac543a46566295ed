"""Other machines than this one, as far as they can be mocked."""

import errno
import io
import json
import multiprocessing
import os
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from types import SimpleNamespace

import jax
import numpy as np
import psutil
import pytest
import xarray as xr

import jaxbin as jb
from jaxbin.core import limits
from jaxbin.simulation import jit
from jaxbin.simulation.runs import thread_count
from tests.support import CUBIC, run_script

SIS = jb.models.SIS(1.0, spontaneous=0.1)


def degree_of(model, network):
    return float(network.mean)


@pytest.mark.parametrize("encoding", ["cp1252", "cp1251", "cp437"])
def test_results_print_in_old_code_pages_and_sweeps_resume_there(monkeypatch, tmp_path, encoding):
    def swept(path):
        networks = [jb.Degrees.poisson(mean) for mean in (3, 4)]
        return jb.sweep(degree_of, SIS, None, over={"network": networks}, path=path)

    before = swept(tmp_path / "a.nc")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    print(jb.Degrees.poisson(4.0), jb.Observations(np.arange(9), np.zeros((9, 9))))
    print(here := swept(tmp_path / "b.nc"), flush=True)
    assert b"mean k = 4" in sys.stdout.buffer.getvalue()
    assert json.loads(here.identity) == json.loads(before.identity)


def test_memory_is_known_without_sysconf(monkeypatch):
    monkeypatch.delattr(os, "sysconf")
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=2**36))
    monkeypatch.setattr(limits, "cgroup_limits", lambda root: [])
    assert limits.fits_in_memory(60 * 2**30)
    assert not limits.fits_in_memory(70 * 2**30)


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        (
            "0::/slurm/job_7/step_0",
            {"slurm/job_7/step_0/memory.max": "max", "slurm/job_7/memory.max": "4000\n"},
        ),
        (
            "5:cpu:/a\n4:memory:/slurm/job_7/step_0",
            {
                "memory/slurm/job_7/memory.limit_in_bytes": "4000",
                "memory/memory.limit_in_bytes": str(2**63),
            },
        ),
        ("0::/outside/the/container", {"memory.max": "4000"}),
    ],
)
def test_the_limit_of_a_nested_control_group(tmp_path, groups, files):
    write_control_groups(tmp_path, groups, files)
    assert min(limits.cgroup_limits(tmp_path)) == 4000


def write_control_groups(root, groups, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


def quota(folder, microseconds):
    return {f"{folder}/cpu.cfs_quota_us": microseconds, f"{folder}/cpu.cfs_period_us": "50000\n"}


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "max 100000\n", "memory.max": "4"}, 64),
        ("0::/", {"cpu.max": "10000 100000\n"}, 1),
        ("0::/", {"cpu.max": "9900000 100000\n"}, 64),
        ("0::/outside/the/container", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/pod/box", {"pod/box/cpu.max": "800000 100000", "pod/cpu.max": "400000 100000"}, 4),
        ("3:cpu,cpuacct:/a/b", quota("cpu,cpuacct/a/b", "-1") | quota("cpu,cpuacct/a", "99000"), 2),
        ("3:cpuacct,cpu:/docker/1f", quota("cpu", "250000\n"), 5),
        ("4:cpuset:/a\n3:cpu:/", quota("cpu", "-1\n") | quota("cpu/a", "50000"), 64),
    ],
)
def test_the_cores_respect_a_quota(monkeypatch, tmp_path, groups, files, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    write_control_groups(tmp_path, groups, files)
    assert limits.usable_cores(tmp_path) == cores


def test_the_default_threads_are_the_usable_cores(monkeypatch):
    monkeypatch.delattr(os, "sched_getaffinity", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(limits, "cgroup_limits", lambda root, controller: [3])
    assert (thread_count(None), thread_count(8)) == (3, 8)


def test_theory_must_fit_on_the_device(monkeypatch):
    small = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 2**29})
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [small])
    with pytest.raises(ValueError, match=r"accelerator's 0\.5 GB.*JAX_PLATFORMS=cpu"):
        jb.solve(SIS, jb.Degrees.power_law(2.5, 2, 1000), [1.0], initial=0.1)


def test_a_full_cache_costs_a_warning_and_no_result(monkeypatch):
    def full(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile.save", full)
    jit._warn_of_cache.cache_clear()
    with pytest.warns(UserWarning, match="quota.*NUMBA_CACHE_DIR"):
        assert jit.kernel(lambda x: x + 1)(2) == 3


@pytest.mark.slow
@pytest.mark.parametrize(("value", "dtype"), [("1", "float64"), ("False", "float32")])
def test_the_precision_may_be_set_after_jax_is_imported(value, dtype):
    script = f"import os, jax; os.environ['JAX_ENABLE_X64'] = '{value}'; import jaxbin"
    assert run_script(f"{script}; print(jax.numpy.ones(1).dtype)").strip() == dtype


LOWERED = """
import jax, jaxbin as jb
def quantities(model):
    problem, options = (model, jb.Degrees.regular(3)), {"initial": 0.1, "throw": False}
    spread = jb.fluctuations(*problem, **options).susceptibility
    return spread + jb.solve(*problem, [1.0], **options).density[0]
traced = jax.jit(jax.value_and_grad(quantities)).trace(jb.models.SIS(1.0))
print(traced.lower(lowering_platforms=("cuda",)).as_text())
"""


@pytest.mark.slow
def test_no_dot_product_is_left_to_tf32():
    products = re.findall(r"stablehlo\.dot_general.*", run_script(LOWERED, JAX_ENABLE_X64="0"))
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []


def reserving(model, network):
    return os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE", "true")


@pytest.mark.slow
@pytest.mark.parametrize("started", [False, True])
def test_workers_reserve_no_gpu(started):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        if started:
            pool.submit(int).result()
        found = jb.sweep(reserving, SIS, CUBIC, over={"infection": [1]}, executor=pool)
    assert found.value.item() == "false"
    assert reserving(None, None) == "true"


@pytest.mark.slow
def test_no_backend_starts_before_a_worker_has_its_task():
    script = "import jaxbin.sweeps.sweep, jax._src.xla_bridge as bridge\n"
    assert run_script(script + "print(bridge.backends_are_initialized())").strip() == "False"


@pytest.mark.slow
def test_a_sweep_file_can_be_added_to_and_is_still_resumed(tmp_path):
    def swept():
        over, path = {"infection": [1, 2]}, tmp_path / "a.nc"
        return jb.sweep(jb.steady_state, SIS, CUBIC, over=over, initial=0.5, path=path)

    healthy = 1 - swept().density.rename("healthy")
    healthy.to_netcdf(tmp_path / "a.nc", mode="a")
    xr.testing.assert_equal(swept().healthy, healthy)
