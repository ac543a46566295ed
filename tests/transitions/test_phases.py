"""Lines of transitions in two parameters."""

import jax
import numpy as np
import pytest

import jaxbin as jb
from jaxbin.models import SEIR, Glauber, QVoter
from tests.analysis.test_critical import Cooperative
from tests.support import QUARTIC, approx
from tests.transitions.models import (
    SPIN,
    BlumeCapel,
    Competing,
    Cyclic,
    blume_capel_field,
    excess_degree,
)
from tests.transitions.test_invasion import NET

BOX = {"field": (-1, 1), "temperature": (1.5, 3.5)}


def by_kind(diagram):
    return {line.kind: line for line in diagram.lines}


def test_blume_capel_has_the_line_and_the_tricritical_point_of_bethe():
    model = BlumeCapel(1.5, 1.0, observed=SPIN)
    diagram = jb.phase_diagram(model, QUARTIC, {"D": (1.5, 2.2), "T": (0.7, 1.6)})
    (point,), line = diagram.points, by_kind(diagram)["pitchfork"]
    assert point.kind == "tricritical"
    assert point.values == approx({"D": 1.898885, "T": 0.918381}, abs=1e-5)
    np.testing.assert_allclose(line.values["D"], blume_capel_field(4, line.values["T"]), atol=1e-7)
    assert (line.jumps == (line.values["T"] < point.values["T"] - 1e-9)).all()
    assert sorted(by_kind(diagram)) == [line.kind for line in diagram.lines]
    assert by_kind(diagram)["saddle-node"].values["T"].max() == approx(point.values["T"])
    labels = [text.get_text() for text in jb.plot.phase_diagram(diagram).get_legend().get_texts()]
    assert sorted(labels) == ["pitchfork", "pitchfork, with a jump", "saddle-node", "tricritical"]


@pytest.mark.parametrize("field", [(-1, 1), (0, 1), (-0.02, 3)])
def test_the_folds_of_glauber_meet_in_a_cusp(field):
    diagram = jb.phase_diagram(Glauber(2.0), QUARTIC, BOX | {"field": field})
    (point,) = diagram.points
    assert point.kind == "cusp"
    assert point.values == approx({"field": 0, "temperature": 2 / np.log(2)}, abs=1e-4)
    assert [line.kind for line in diagram.lines] == ["saddle-node"] * (1 + (field[0] < 0))
    for line in diagram.lines:
        t = np.tanh(1 / line.values["temperature"])
        m = np.sqrt((3 * t - 1) / (3 * t - t**2))
        spinodal = line.values["temperature"] * (3 * np.arctanh(t * m) - np.arctanh(m))
        np.testing.assert_allclose(abs(line.values["field"]), spinodal, atol=1e-7)


@pytest.mark.slow
def test_the_tricritical_point_of_the_q_voter():
    box = {"panel": (2, 8), "noise": (0.01, 0.5)}
    diagram = jb.phase_diagram(QVoter(4.0), QUARTIC, box, closure="mf")
    assert [point.values for point in diagram.points] == [approx({"panel": 5, "noise": 0.2})]
    panel, noise = by_kind(diagram)["pitchfork"].values.values()
    np.testing.assert_allclose(noise, (panel - 1) / (panel - 1 + 2 ** (panel - 1)), atol=1e-8)
    assert (panel.min(), panel.max()) == approx((2, 8))


@pytest.mark.slow
def test_an_absorbing_line_has_its_tricritical_point():
    box, network = {"single": (0.05, 0.4), "pair": (0, 0.15)}, jb.Degrees.regular(5)
    diagram = jb.phase_diagram(Cooperative(0.1, 0.1), network, box, closure="hmf")
    (point,) = diagram.points
    assert (point.kind, point.values) == (
        "tricritical",
        approx({"single": 0.2, "pair": 0.05}),
    )
    single, pair = by_kind(diagram)["saddle-node"].values.values()
    np.testing.assert_allclose((5 * single + 20 * pair) ** 2, 80 * pair, atol=1e-6)


def test_the_line_of_herd_immunity():
    box = {"initial[R]": (0, 0.9), "infection": (0.05, 2)}
    (line,) = jb.phase_diagram(SEIR(1.0, 0.5, 1 / 3), NET, box).lines
    immune, infection = line.values.values()
    np.testing.assert_allclose(
        (1 - immune) * excess_degree(NET), 1 + 1 / (3 * infection), rtol=1e-5
    )
    assert (immune.min(), infection.max()) == approx((0, 2), abs=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_the_line_on_which_strains_swap_ends_on_their_thresholds():
    box = {"a": (0.1, 0.9), "b": (0.1, 0.8)}
    lines = jb.phase_diagram(Competing(0.5, 0.6), QUARTIC, box, closure="mf").lines
    ends = [np.transpose([*line.values.values()])[[0, -1]] for line in lines]
    expected = [[(0.1, 0.25), (0.9, 0.25)], [(0.25, 0.1), (0.25, 0.8)], [(0.25, 0.25), (0.8, 0.8)]]
    ends = sorted(sorted(map(tuple, line)) for line in np.round(ends, 2).tolist())
    np.testing.assert_allclose(ends, expected)


class Faster(Cyclic):
    speed: float = 1.0

    def rates(self, k, q):
        return super().rates(k / self.speed, q)


@pytest.mark.slow
def test_a_line_of_hopf_points():
    box = {"speed": (1, 2), "mutation": (0.1, 0.6)}
    (line,) = jb.phase_diagram(Faster(0.1), QUARTIC, box, closure="mf").lines
    assert (line.kind, np.ptp(line.values["speed"])) == ("hopf", approx(1))
    np.testing.assert_allclose(line.values["mutation"], 4 * line.values["speed"] / 18, rtol=1e-5)


def test_a_box_without_transitions_says_so():
    with pytest.raises(jb.SolverError, match="No line crosses the box"):
        jb.phase_diagram(Glauber(2.0), QUARTIC, BOX | {"temperature": (4, 5)})


@pytest.mark.parametrize(
    ("box", "error", "message"),
    [
        ({"field": (-1, 1)}, ValueError, "two parameters, and has 1"),
        ([("field", (-1, 1))], TypeError, "must be a dict"),
        ({"field": (-1, 1), "temp": (1, 2)}, ValueError, "Did you mean 'temperature'"),
        (BOX | {"field": (1, -1)}, ValueError, "low < high"),
        (BOX | {"temperature": (-1, 1)}, ValueError, "temperature must be"),
    ],
)
def test_a_wrong_box_is_refused(box, error, message):
    with pytest.raises(error, match=message):
        jb.phase_diagram(Glauber(2.0), QUARTIC, box)


def test_it_cannot_be_traced():
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.grad(lambda coupling: jb.phase_diagram(Glauber(2.0, coupling), QUARTIC, BOX))(1.0)
