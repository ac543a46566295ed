"""This checkout beside the first release, which is taken from git's history."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import matplotlib
import numpy as np

from benchmarks.case import Row, Skipped
from benchmarks.process import ROOT, python_process

RELEASE = "d4dc8f9"
NETWORKS = Path(os.environ.get("JAXBIN_NETWORKS", ROOT.parent / "shared" / "networks"))
_FILES = {
    "power grid": "out.opsahl-powergrid",
    "CA-GrQc": "CA-GrQc.txt",
    "polblogs": "polblogs.gml",
}
_SETUP = """
import numpy as np, jaxbin as jb
broad = {k: jb.Degrees.power_law(2.5, 2, k) for k in (10, 20, 50)}
quartic, ts = jb.Degrees.regular(4), np.linspace(0, 20, 21)
sis = jb.models.SIS(0.4, spontaneous=0.01)
"""
_WARM_CALLS = {
    "`solve`, 4-regular": "jb.solve(sis, quartic, ts, initial=0.05).density",
    "`solve`, degrees 2 to 20": "jb.solve(sis, broad[20], ts, initial=0.05).density",
    "`solve`, degrees 2 to 50": "jb.solve(sis, broad[50], ts, initial=0.05).density",
    "`steady_state`, degrees 2 to 20": "jb.steady_state(sis, broad[20], initial=0.3).density",
    "`fluctuations`, degrees 2 to 20": (
        "jb.fluctuations(sis, broad[20], initial=0.3).susceptibility"
    ),
    "`fluctuations`, pair approximation, degrees 2 to 20": (
        "jb.fluctuations(sis, broad[20], initial=0.3, closure='pa').susceptibility"
    ),
    # At a small size, nearly empty compartments amplify rounding, and equal seeds drift apart.
    "`langevin`, 10 runs, degrees 2 to 10": (
        "jb.langevin(sis, broad[10], ts, initial=0.05, size=1e8, runs=10, seed=0, dt=0.005).density"
    ),
    "`critical_point`, degrees 2 to 10": (
        "jb.critical_point(jb.models.SIS(1), broad[10], 'infection', bracket=(0.02, 3)).value"
    ),
}


@contextlib.contextmanager
def source_at(commit: str) -> Iterator[Path]:
    """A folder with the package as it was at a commit."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            archive = subprocess.check_output(["git", "archive", commit, "jaxbin"], cwd=ROOT)
        except (OSError, subprocess.CalledProcessError) as error:
            raise Skipped(f"git's history does not hold {commit}") from error
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def warm_calls() -> list[Row]:
    rows = []
    with (
        source_at(RELEASE) as source,
        python_process(_SETUP) as ours,
        python_process(_SETUP, source) as theirs,
    ):
        for case, call in _WARM_CALLS.items():
            np.testing.assert_allclose(ours(call).value, theirs(call).value, rtol=1e-5)
            times = [(ours(call).seconds, theirs(call).seconds) for _ in range(15)]
            rows.append(Row(case, "the first release", *np.min(times, 0), 1 / 1.1))
    return rows


def _compare(source: Path, network: Path, folder: str) -> tuple[float, dict]:
    """The whole command, with the user's cache in `folder`."""
    command = ["compare", "SIS", "infection=0.3", "--network", network.resolve(), "--json"]
    start = time.perf_counter()
    output = subprocess.run(
        [sys.executable, "-m", "jaxbin", *command, "--output", Path(folder) / "compare.png"],
        cwd=source,
        env=os.environ | {"JAXBIN_CACHE": folder, "MPLCONFIGDIR": matplotlib.get_cachedir()},
        capture_output=True,
        check=True,
    )
    return time.perf_counter() - start, json.loads(output.stdout)


def real_networks() -> list[Row]:
    if not all((NETWORKS / name).exists() for name in _FILES.values()):
        raise Skipped(f"JAXBIN_NETWORKS names no folder with {', '.join(_FILES.values())}")
    rows = []
    with source_at(RELEASE) as source, tempfile.TemporaryDirectory() as scratch:
        for checkout in (source, ROOT):  # so that numba's kernels are on disk for both
            with python_process(_SETUP, checkout) as run:
                run("jb.simulate(sis, quartic, ts, initial=0.05, size=100, seed=0)")
        for name, file in _FILES.items():
            folder = tempfile.mkdtemp(dir=scratch)
            (first, _), (theirs, expected), (second, found) = (
                _compare(checkout, NETWORKS / file, folder) for checkout in (ROOT, source, ROOT)
            )
            assert found["closures"].keys() == expected["closures"].keys()
            for closure, values in found["closures"].items():
                for quantity, series in values.items():
                    np.testing.assert_allclose(
                        series, expected["closures"][closure][quantity], 2e-3
                    )
            case, peer = f"`jaxbin compare SIS`, {name}", "the first release"
            rows.append(Row(f"{case}, empty cache", peer, first, theirs, 1.5))
            rows.append(Row(f"{case}, second run", peer, second, theirs, 3))
    return rows


CASES = [warm_calls, real_networks]
