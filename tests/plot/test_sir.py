import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from jaxbin import plot, sir
from jaxbin.sir._simulate import DiffusionSizes
from tests.sir.common import CUT, MODEL, NET, TS


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def paths():
    return sir.simulate(MODEL, NET, TS, size=2000, cases=2, runs=20, by_degree=True)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_paths_show_the_first_major_runs_beside_the_theory(paths):
    theory = sir.solve(MODEL, NET, TS, initial=1e-3)
    ax = plot.sir_paths(paths, theory, x="theta", y="lam", above=CUT, runs=3)
    major = 1 - paths.susceptible[:, -1] > CUT
    np.testing.assert_array_equal(
        [line.get_ydata() for line in ax.lines], [*paths.lam[major][:3], theory.lam]
    )
    assert legend(ax) == ["exact", "deterministic"]


def test_areas_are_the_chance_of_a_major_outbreak():
    law = sir.final_size_distribution(MODEL, NET, size=20_000)
    sizes = np.array([0.001, 0.36, 0.38, 0.39])
    ax = plot.final_sizes(sizes, sizes.view(DiffusionSizes), law, labels=["$a$", "_b", "c"])
    areas = [bars.get_data().values @ np.diff(bars.get_data().edges) for bars in ax.patches]
    areas.append(np.trapezoid(ax.lines[0].get_ydata(), ax.lines[0].get_xdata()))
    assert areas == pytest.approx([0.75, *[1 - float(law.minor_share)] * 2], rel=1e-3)
    assert legend(ax) == [r"\$a\$", " _b", "c"]


def test_time_scales_and_noise_pass_through_known_values():
    thetas, ratios = plot.sir_time_scales(NET).lines[0].get_data()
    assert CubicSpline(thetas, ratios)(0.7) == pytest.approx(0.4394, abs=1e-4)
    at_the_start = [line.get_ydata()[0] for line in plot.sir_noise(MODEL, NET).lines]
    assert at_the_start == pytest.approx(0.314364 / np.array([4.535258, 3.529807, 6.152571]), 1e-5)


def test_slow_surface_draws_the_chosen_degrees(paths):
    ax = plot.sir_slow_surface(MODEL, NET, paths, degrees=(1, 5))
    np.testing.assert_array_equal(ax.lines[3].get_data_3d()[2], paths.infected_by_degree[3, 4])


def test_bad_input_is_refused(paths):
    with pytest.raises(ValueError, match="Did you mean 'infected'"):
        plot.sir_paths(paths, y="infectd")
    with pytest.raises(TypeError, match="results of"):
        plot.sir_paths(paths.infected)
    with pytest.raises(ValueError, match="shares in"):
        plot.final_sizes([3, 500])
    with pytest.raises(ValueError, match="three-dimensional"):
        plot.sir_slow_surface(MODEL, NET, paths, ax=plt.subplots()[1])
