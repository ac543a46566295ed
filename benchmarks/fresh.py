"""What only a new process shows: the time to a first result, and peak memory."""

import json
import os
import subprocess
import sys
from typing import NamedTuple

import numpy as np

_SCRIPT = """
import json, re, resource, sys, time
{setup}
def run():
    start = time.perf_counter()
    result = {call}
    if "jax" in sys.modules:
        sys.modules["jax"].block_until_ready(result)
    return time.perf_counter() - start, result
first, result = run()
again = run()[0] if {again} else None
if sys.platform == "linux":  # where getrusage reports the parent's peak if that is higher
    memory = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 2**20
else:
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30
values = [float(getattr(result, name)) for name in {names}]
print(json.dumps([first, again, memory, values]))
"""
_SETUP = """
import numpy as np, jaxbin as jb
net, ts = jb.Degrees.power_law(2.5, 2, {k_max}), np.linspace(0, 20, 21)
rising = 0.16 - 0.11 / (1 + ts)
sis = jb.models.SIS(0.4, spontaneous=0.01)
"""
_THRESHOLD = "jb.critical_point(jb.models.SIS(1), net, 'infection', bracket=(0.02, 3))"
_FIRST_CALLS = [
    ("solve", "jb.solve(sis, net, ts, initial=0.05)", 3),
    ("steady_state", "jb.steady_state(sis, net, initial=0.3)", None),
    ("fluctuations", "jb.fluctuations(sis, net, initial=0.3)", 6),
    ("fluctuations(ts)", "jb.fluctuations(sis, net, ts, initial=0.05)", None),
    ("langevin", "jb.langevin(sis, net, ts, initial=0.05, size=1e4, runs=10, seed=0)", None),
    ("cascade", "jb.cascade(jb.models.Threshold(count=2), net, ts, initial=0.05)", None),
    ("critical_point", _THRESHOLD, 15),
    ("continuation", _THRESHOLD.replace("critical_point", "continuation"), None),
    ("simulate", "jb.simulate(sis, net, ts, initial=0.05, size=1000, runs=10, seed=0)", None),
    ("measure", "jb.measure(sis, net, size=1000, seed=0)", None),
    ("sweep", "jb.sweep(jb.steady_state, sis, net, over={'infection': ts}, initial=0.3)", None),
    (
        "fit",
        "jb.fit(sis, net, jb.Observations(ts, rising), free='infection', initial=0.05)",
        None,
    ),
    ("sir.solve", "jb.sir.solve(jb.sir.SIR(0.4), net, ts, initial=0.01)", None),
]


class Figure(NamedTuple):
    """A measurement, and the most that it should be."""

    case: str
    value: float
    unit: str
    limit: float | None = None


class _Run(NamedTuple):
    first: float
    again: float
    gigabytes: float
    values: list[float]


def _in_new_process(call: str, setup: str, again: bool = False, names: tuple = ()) -> _Run:
    script = _SCRIPT.format(setup=setup, call=call, again=again, names=names)
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    done = subprocess.run(
        [sys.executable, "-c", script],
        env=environment,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return _Run(*json.loads(done.stdout.splitlines()[-1]))


def first_results() -> list[Figure]:
    """They count loading the rest of the package, tracing and compiling."""
    ours, theirs = (
        min(_in_new_process(f"__import__('{name}')", "").first for _ in range(3))
        for name in ("jaxbin", "diffrax")
    )
    setup = _SETUP.format(k_max=10)
    return [Figure("`import jaxbin` over `import diffrax`", ours / theirs, "×", 1.5)] + [
        Figure(f"first `{name}`, degrees 2 to 10", _in_new_process(call, setup).first, "s", limit)
        for name, call, limit in _FIRST_CALLS
    ]


def large_sweep() -> list[Figure]:
    """Stationary fluctuations over both rates of infection, compilation included."""
    over = "{'infection': np.linspace(0.05, 1.5, 100), 'spontaneous': np.linspace(0.001, 0.1, 100)}"
    call = f"jb.sweep(jb.fluctuations, sis, net, over={over}, initial=0.3).status.any()"
    run = _in_new_process(call, _SETUP.format(k_max=10), names=("values",))
    np.testing.assert_equal(run.values, [0], "Some points failed.")
    return [Figure("`sweep` of `fluctuations`, 100 × 100, degrees 2 to 10", run.first, "s", 60)]


def large_problems() -> list[Figure]:
    """Stationary fluctuations from 10⁵ to 10⁶ compartments, and two analyses with hubs."""
    call, names = "jb.fluctuations(sis, net, initial=0.3)", ("density", "susceptibility")
    small, large = (_in_new_process(call, _SETUP.format(k_max=k), True, names) for k in (315, 1000))
    np.testing.assert_allclose(large.values, [0.39634869, 0.31966654], atol=1e-8)
    threshold = _in_new_process(_THRESHOLD, _SETUP.format(k_max=200))
    in_time = _in_new_process(
        "jb.fluctuations(sis, net, ts, initial=0.05)", _SETUP.format(k_max=100)
    )
    return [
        Figure("first `fluctuations`, 10⁶ compartments", large.first, "s", 180),
        Figure("its peak memory", large.gigabytes, "GB", 4),
        Figure("its warm time over that at 10⁵ compartments", large.again / small.again, "×", 15),
        Figure(
            "its memory over that at 10⁵ compartments", large.gigabytes / small.gigabytes, "×", 15
        ),
        Figure("first `critical_point`, degrees 2 to 200", threshold.first, "s", 60),
        Figure("first `fluctuations` at 21 times, degrees 2 to 100", in_time.first, "s"),
        Figure("its peak memory", in_time.gigabytes, "GB", 2),
    ]


CASES = [first_results, large_sweep, large_problems]
