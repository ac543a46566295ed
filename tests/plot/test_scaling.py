from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxbin as jb
from jaxbin.analysis.scaling import distribution
from jaxbin.analysis.scaling.law import Coefficients
from jaxbin.plot._scaling import collapse

PITCHFORK = Coefficients("pitchfork", 3, 1.0, 0.5, -1.0, -4 / 3, 0.5)
ABSORBING = Coefficients("absorbing", 2, 1.0, 1.0, 1.5, -0.5, 2.0)
FOLD = Coefficients("saddle-node", 2, 0.9, 0.86, 0.07, -0.68, 0.14)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def named(point, parameter="p"):
    return SimpleNamespace(**point._asdict(), parameter=parameter)


def exact_table(point):
    values, sizes = (a.ravel() for a in np.meshgrid(np.linspace(0.95, 1.06, 5), [500, 1500, 4000]))
    table = pd.DataFrame({"p": values, "size": sizes})
    for name, column in distribution(point, values, sizes).quantities().items():
        table[name], table[f"{name}_error"] = np.asarray(column), 1e-3
    return table


def assert_collapsed(ax):
    assert len(ax.containers) == 3
    curve = ax.lines[-1].get_data()
    for points in ax.containers:
        x, y = (np.asarray(values, float) for values in points.lines[0].get_data())
        np.testing.assert_allclose(y, np.interp(x, *curve), rtol=2e-3)


@pytest.mark.parametrize(
    ("point", "quantity"),
    [
        (PITCHFORK, None),
        (PITCHFORK, "binder"),
        (PITCHFORK, "magnetic_susceptibility"),
        (ABSORBING, None),
        (ABSORBING, "susceptibility"),
        (FOLD, None),
    ],
)
def test_exact_data_lie_on_the_theory_curve(point, quantity):
    assert_collapsed(collapse(exact_table(point), named(point), quantity))


@pytest.mark.parametrize("point", [PITCHFORK, ABSORBING])
def test_a_fit_draws_its_own_collapse(point):
    ax = plt.subplots()[1]
    assert collapse(jb.fit_critical_point(exact_table(point), "p", kind=point.kind), ax=ax) is ax
    assert_collapsed(ax)


def test_the_curve_stops_at_a_fold_and_the_parameter_stays_text():
    name = r"cost $\nonsense$"
    ax = collapse(
        exact_table(FOLD).rename(columns={"p": name}), named(FOLD._replace(value=1), name)
    )
    assert ax.lines[-1].get_xdata().min() >= 0
    ax.figure.canvas.draw()


def test_what_cannot_collapse_is_refused():
    with pytest.raises(TypeError, match="point must be"):
        collapse(exact_table(PITCHFORK))
    with pytest.raises(ValueError, match="Allowed: 'density', 'susceptibility'"):
        collapse(exact_table(ABSORBING), named(ABSORBING), "binder")
