"""Reference values, and the objects that their cases describe."""

import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxbin as jb
from jaxbin.core.programs import compiler_options


def reference(name, *tasks):
    cases = json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())
    return [case for case in cases if case["task"] in tasks] if tasks else cases


def quick_if(cases, is_quick):
    """The cases as parameters. Those that compile programs of their own are marked slow."""
    return [pytest.param(c, marks=() if is_quick(c) else pytest.mark.slow) for c in cases]


def network_of(case):
    kind, *arguments = case["network"]
    return jb.Degrees(*arguments) if kind == "table" else getattr(jb.Degrees, kind)(*arguments)


def model_of(case):
    return getattr(jb.models, case["model"])(**case["params"])


def closure_of(case):
    closure = case["closure"]
    return closure if isinstance(closure, str) else jb.Moments(**closure)


def name_of(case):
    closure = case["closure"]
    closure = closure if isinstance(closure, str) else "{basis}{order}".format(**closure)
    return f"{case['model']}-{case['network'][0]}-{closure}"


def assert_matches(result, expected, tolerance):
    for name, value in expected.items():
        np.testing.assert_allclose(
            getattr(result, name), value, rtol=0, atol=tolerance, err_msg=name
        )


def approx(expected, **tolerances):
    """`pytest.approx`, which also takes JAX's numbers."""
    return pytest.approx(jax.tree.map(float, expected), **tolerances)


def jit(function):
    """`jax.jit` without the optimiser, which would take most of the time of a test."""
    return jax.jit(function, compiler_options=compiler_options(optimise=False))


_COMPILED = []


def _record(event, _, fun_name=None, **__):
    if event.endswith("backend_compile_duration"):
        _COMPILED.append(fun_name)


jax.monitoring.register_event_duration_secs_listener(_record)


@contextlib.contextmanager
def compilations():
    """The names of the programs that were compiled, or fetched from the persistent cache."""
    names, before = [], len(_COMPILED)
    yield names
    names += _COMPILED[before:]


def run_script(script, **environment):
    done = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def finite_difference(function, x, step=1e-5, side=0):
    """The gradient by second-order differences: central, or one-sided towards `side` = ±1."""
    x = np.asarray(x, float)
    stencil = (
        {-1: -0.5, 1: 0.5} if side == 0 else {0: -1.5 * side, side: 2 * side, 2 * side: -side / 2}
    )
    columns = [
        sum(weight * np.asarray(function(x + n * step * unit)) for n, weight in stencil.items())
        / step
        for unit in np.eye(x.size).reshape(x.size, *x.shape)
    ]
    return np.stack(columns, -1).reshape(np.shape(columns[0]) + x.shape)


# A few tiny systems, shared so that each is compiled once. The second has a gap and isolated nodes.
CUBIC = jb.Degrees.regular(3)
QUARTIC = jb.Degrees.regular(4)
GAPPY = jb.Degrees([0, 2, 5], [0.1, 0.6, 0.3])
