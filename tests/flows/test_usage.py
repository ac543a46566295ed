"""Reading flows: their errors, summaries, sweeps and pictures."""

import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxbin as jb
from jaxbin.models import SIS
from tests.flows.support import Ward
from tests.groups.support import CLUBS
from tests.support import QUARTIC

TS = [0, 1, 1, 3]


def theory(**options):
    return jb.solve(SIS(0.7), QUARTIC, TS, **{"initial": 0.1, "flows": True} | options)


def runs(ts=TS):
    return jb.simulate(Ward(0.7), CLUBS, ts, initial=0.2, runs=5, seed=0, flows=True)


def draw(*results, **options):
    ax = jb.plot.flows(*results, ax=Figure().add_subplot(), **options)
    ax.figure.draw_without_rendering()
    return ax, [line.get_xydata() for line in ax.lines if len(line.get_xydata())]


@pytest.mark.parametrize(
    ("move", "message"),
    [
        ("I", "A move is a pair"),
        (("S", "II"), "Did you mean 'I'"),
        (("S", "R"), "no move from 'S' to 'R'"),
        ((0, 1), "Unknown state 0"),
    ],
)
def test_an_unknown_move_gets_the_list_of_moves(move, message):
    result = runs()
    assert move not in result.flows
    with pytest.raises(KeyError, match=f"{message}.*moves are \\('S', 'I'\\)"):
        result.flows[move]
    with pytest.raises((TypeError, ValueError), match=message):
        draw(result, moves=move)


def test_what_was_not_asked_for_says_how_to_get_it():
    with pytest.raises(AttributeError, match="flows=True"):
        _ = theory(flows=False).flows
    with pytest.raises(AttributeError, match="Groups"):
        _ = theory().flows.by_group
    with pytest.raises(TypeError, match="flows=True"):
        draw(theory(flows=False))
    with pytest.raises(TypeError, match="flows must be True or False"):
        theory(flows="no")
    with pytest.raises(TypeError, match="flows"):
        jb.sir.solve(jb.sir.SIR(0.2), QUARTIC, TS, initial=0.1, flows=True)


def test_a_failed_solve_has_no_numbers():
    failed = theory(max_steps=2, throw=False)
    assert np.isnan([failed.flows[0, 1], failed.flows.by_interval[0, 1]]).all()


def test_flows_print_and_pickle():
    result = pickle.loads(pickle.dumps(runs()))
    assert "flows['I', 'D']" in repr(result)
    np.testing.assert_array_equal(result.flows["I", "D"], runs().flows["I", "D"])


def test_a_saved_sweep_has_flows_by_run_and_by_group(tmp_path):
    options = {"ts": [1, 2, 3], "initial": 0.2, "runs": 4, "flows": True}
    saved = {"over": {"infection": [0.2, 0.7]}, "seed": 0, "path": tmp_path / "flows.nc"}
    found = jb.sweep(jb.simulate, Ward(1.0), CLUBS, **options, **saved)
    assert found.flows_S_to_I.dims == ("infection", "run", "ts")
    assert found.flows_S_to_I_by_group.dims == ("infection", "ts", "group")
    point = found.sel(infection=0.7)
    direct = jb.simulate(Ward(0.7), CLUBS, seed=int(point.point_seed), **options).flows
    np.testing.assert_array_equal(point.flows_I_to_D, direct["I", "D"])
    np.testing.assert_array_equal(point.flows_I_to_D_by_group, direct.by_group["I", "D"])
    assert jb.sweep(jb.simulate, Ward(1.0), CLUBS, **options, **saved).identical(found)


def test_a_sweep_keeps_flows_whose_names_collide():
    class Awkward(jb.MultiStateModel):
        states = ("a", "a_to", "to_by_group", "by_group")
        rate: float

        def rates(self, k, q):
            return {("a", "to_by_group"): self.rate * q["a_to"], ("a_to", "by_group"): 1.0}

    options = {"ts": [1, 2, 3], "initial": 0.3, "seed": 0, "flows": True}
    found = jb.sweep(jb.simulate, Awkward(1.0), CLUBS, over={"rate": [1.0]}, **options)
    shapes = sorted(found[name].shape for name in found if name.startswith("flows"))
    assert shapes == [(1, 1, 3)] * 2 + [(1, 3, 2)] * 2
    assert found.flows_a_to_to_by_group.dims == ("rate", "run", "ts")


@pytest.mark.slow
def test_a_sweep_of_the_theory_has_flows():
    options = {"ts": TS, "initial": 0.1, "flows": True}
    found = jb.sweep(jb.solve, SIS(1.0), QUARTIC, over={"infection": [0.2, 0.7]}, **options)
    np.testing.assert_allclose(found.flows_0_to_1.sel(infection=0.7), theory().flows[0, 1], 1e-7)


def test_the_picture_has_the_moves_in_unit_time():
    result = theory()
    total = np.asarray(result.flows[0, 1])
    expected = [[1, 1000 * total[1]], [3, 1000 * (total[3] - total[1]) / 2]]
    (line,) = draw(result, moves=(0, 1), population=1000)[1]
    np.testing.assert_allclose(line, expected)
    np.testing.assert_allclose(draw(result, cumulative=True)[1][0][:, 1], total)


def test_the_picture_of_runs_has_their_mean_and_can_keep_to_a_group():
    result = runs([1, 2])
    ax, lines = draw(result, theory(), moves=[("S", "I"), (1, 0)])
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == ["S → I", "1 → 0"]
    np.testing.assert_allclose(lines[0][:, 1], result.flows.by_interval["S", "I"].mean(0))
    (line,) = draw(result, moves=("S", "I"), group="Officer")[1]
    np.testing.assert_allclose(line[:, 1], result.flows.by_interval.by_group["S", "I"][:, 1])


def test_the_picture_leaves_out_a_time_of_inf_and_moves_that_are_never_made():
    def to_the_end(ts):
        return jb.simulate(jb.models.SIR(0.7), CLUBS, ts, initial=0.2, seed=0, flows=True)

    assert [line[:, 0].tolist() for line in draw(to_the_end([1, np.inf]))[1]] == [[1], [1]]
    with pytest.raises(ValueError, match="not inf"):
        draw(to_the_end([np.inf]))
