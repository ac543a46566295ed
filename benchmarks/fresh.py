"""What only a new process shows: the time to a first result, and peak memory."""

from typing import NamedTuple

import numpy as np

from benchmarks.process import Timed, python_process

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


def _in_new_process(setup: str, *calls: str) -> list[Timed]:
    with python_process(setup) as run:
        return [run(call) for call in calls]


def first_results() -> list[Figure]:
    """They count loading the rest of the package, tracing and compiling."""
    ours, theirs = (
        min(_in_new_process("", f"__import__('{name}')")[0].seconds for _ in range(3))
        for name in ("jaxbin", "diffrax")
    )
    setup = _SETUP.format(k_max=10)
    return [Figure("`import jaxbin` over `import diffrax`", ours / theirs, "×", 1.5)] + [
        Figure(
            f"first `{name}`, degrees 2 to 10", _in_new_process(setup, call)[0].seconds, "s", limit
        )
        for name, call, limit in _FIRST_CALLS
    ]


def large_sweep() -> list[Figure]:
    """Stationary fluctuations over both rates of infection, compilation included."""
    over = "{'infection': np.linspace(0.05, 1.5, 100), 'spontaneous': np.linspace(0.001, 0.1, 100)}"
    call = f"jb.sweep(jb.fluctuations, sis, net, over={over}, initial=0.3).status.any().item()"
    (run,) = _in_new_process(_SETUP.format(k_max=10), call)
    np.testing.assert_equal(run.value, False, "Some points failed.")
    return [Figure("`sweep` of `fluctuations`, 100 × 100, degrees 2 to 10", run.seconds, "s", 60)]


def large_problems() -> list[Figure]:
    """Stationary fluctuations from 10⁵ to 10⁶ compartments, and two analyses with hubs."""
    call = "[(f := jb.fluctuations(sis, net, initial=0.3)).density, f.susceptibility]"
    (_, small), (large, again) = (
        _in_new_process(_SETUP.format(k_max=k), call, call) for k in (315, 1000)
    )
    np.testing.assert_allclose(large.value, [0.39634869, 0.31966654], atol=1e-8)
    (threshold,) = _in_new_process(_SETUP.format(k_max=200), _THRESHOLD)
    (in_time,) = _in_new_process(
        _SETUP.format(k_max=100), "jb.fluctuations(sis, net, ts, initial=0.05)"
    )
    return [
        Figure("first `fluctuations`, 10⁶ compartments", large.seconds, "s", 180),
        Figure("its peak memory", large.gigabytes, "GB", 4),
        Figure(
            "its warm time over that at 10⁵ compartments", again.seconds / small.seconds, "×", 15
        ),
        Figure(
            "its memory over that at 10⁵ compartments", large.gigabytes / small.gigabytes, "×", 15
        ),
        Figure("first `critical_point`, degrees 2 to 200", threshold.seconds, "s", 60),
        Figure("first `fluctuations` at 21 times, degrees 2 to 100", in_time.seconds, "s"),
        Figure("its peak memory", in_time.gigabytes, "GB", 2),
    ]


CASES = [first_results, large_sweep, large_problems]
