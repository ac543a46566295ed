import json
import pickle
import warnings

import jax
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxbin as jb
from jaxbin.cli.main import main
from jaxbin.core import limits
from jaxbin.models import SIR, SIS, ContactProcess, Threshold
from tests.groups.support import CLUBS, KARATE, TS

NODES = jb.Groups(KARATE, by="node")
BOTH = jb.PerGroup({"Mr. Hi": 0.5, "Officer": 0.3})


def test_ways_to_name_groups():
    clubs = dict(KARATE.nodes(data="club"))
    assert CLUBS.labels == ["Mr. Hi", "Officer"]
    assert CLUBS.sizes.tolist() == [17, 17]
    assert CLUBS.membership == clubs
    assert jb.Groups(KARATE, clubs) == jb.Groups(KARATE, pd.Series(clubs)) == CLUBS != NODES
    assert pickle.loads(pickle.dumps(CLUBS)) == CLUBS
    parts = nx.community.greedy_modularity_communities(KARATE)
    assert jb.Groups(KARATE, parts).sizes.tolist() == list(map(len, parts))
    by_degree = jb.Groups(nx.to_scipy_sparse_array(KARATE), "degree")
    assert by_degree.labels == sorted({degree for _, degree in KARATE.degree})
    assert jb.Groups(nx.path_graph(3), {0: "a", 1: 2, 2: (1,)}).labels == [2, "a", (1,)]
    assert repr(CLUBS) == "Groups(34 nodes, 78 links, 2 groups by club)"


def solved(model=None, network=CLUBS, initial=0.1, **options):
    return jb.solve(model or SIS(0.3), network, TS, initial=initial, **options)


def simulated(model=None, network=CLUBS, initial=0.1):
    return jb.simulate(model or SIS(0.3), network, TS, initial=initial, seed=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: jb.Groups(KARATE, "clubs"),
            "No node has the attribute 'clubs'. Did you mean 'club'",
        ),
        (lambda: jb.Groups(nx.path_graph(3), "town"), "attributes=True"),
        (
            lambda: jb.Groups(nx.path_graph(3), {0: "a", 1: np.nan}),
            "none to 2 of the 3 nodes: 1, 2",
        ),
        (lambda: jb.Groups(nx.path_graph(2), {0: "a", 1: pd.NA}), "none to 1 of the 2"),
        (lambda: jb.Groups(nx.path_graph(2), {0: "a", 1: ["b"]}), "belongs to one group"),
        (lambda: jb.Groups(nx.path_graph(2), [{0, 1}, {1}]), "node 1 in two groups"),
        (lambda: jb.Groups(nx.path_graph(2), ["a", "b"]), "by must be"),
        (lambda: jb.Groups(jb.Degrees.regular(3), "degree"), "who links to whom"),
        (lambda: jb.sir.SIR(BOTH), "takes no PerGroup"),
        (lambda: jb.PerGroup(0.5), "one number for each group"),
        (lambda: jb.PerGroup([1, 2], default=0), "default applies to a dict"),
        (
            lambda: SIS(jb.PerGroup({"a": 1, "b": -1})),
            r"infection\['b'\] must be finite and at least 0",
        ),
        (lambda: Threshold(fraction=jb.PerGroup([0.5, 2])), r"fraction\[1\] must be in"),
        (lambda: solved(closure="pa"), "closure='pa' does not work on Groups"),
        (lambda: solved(ContactProcess(2.0)), "ContactProcess has pair rates"),
        (lambda: solved(network=jb.Groups(nx.empty_graph(2), "node")), "this graph has none"),
        (lambda: jb.cascade(Threshold(count=2), CLUBS, TS, initial=0.1), "would ignore the Groups"),
        (lambda: jb.sir.solve(jb.sir.SIR(1.0), CLUBS, TS, initial=0.1), "would ignore the Groups"),
        (lambda: jb.critical_point(SIS(BOTH), CLUBS, "infection", bracket=(0, 1)), "is a PerGroup"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("call", [solved, simulated])
@pytest.mark.parametrize(
    ("value", "network", "message"),
    [
        (BOTH, KARATE, "is a PerGroup, but the network has no groups"),
        (jb.PerGroup({"Mr Hi": 1, "Officer": 1}), CLUBS, "label 'Mr Hi'. Did you mean 'Mr. Hi'"),
        (jb.PerGroup({"Officer": 1}), CLUBS, "no value for 'Mr. Hi'"),
        (jb.PerGroup([1, 1, 1]), CLUBS, "has 3 values, but the network has 2 groups"),
    ],
)
def test_values_must_suit_the_network(call, value, network, message):
    with pytest.raises(ValueError, match=f"SIS's infection.*{message}"):
        call(SIS(value), network)
    with pytest.raises(ValueError, match=f"initial.*{message}"):
        call(None, network, value)


def test_a_result_without_groups_says_so():
    result = solved(network=KARATE)
    assert "by_group" not in result.quantities()
    with pytest.raises(AttributeError, match="needs a network with groups"):
        _ = result.by_group


def test_a_failure_blanks_the_groups_too():
    assert np.isnan(solved(max_steps=2, throw=False).by_group).all()


def test_what_cannot_fit_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(limits, "machine_memory", lambda: 2**32)
    large = jb.Groups(nx.circulant_graph(20_000, [1, 2]), "node")
    for options in ({"ts": TS}, {"covariance": True}, {"corrections": True}):
        with pytest.raises(ValueError, match="too large for this machine"):
            jb.fluctuations(SIS(1.0), large, initial=0.1, **options)
    with pytest.raises(ValueError, match="360,000 variables would take hours"):
        jb.critical_point(SIS(1.0), large, "infection", bracket=(0, 1))
    dust = jb.Groups(nx.disjoint_union_all([nx.path_graph(2)] * 11 + [nx.empty_graph(3)]), "node")
    with pytest.raises(ValueError, match="11 parts with no links between them"):
        jb.continuation(SIS(1.0), dust, "infection", bracket=(0, 1))


def test_langevin_warns_where_classes_are_small():
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="Use simulate"):
        jb.langevin(SIS(1.0), NODES, TS, initial=0.1, size=34, seed=0)


def test_a_start_from_a_few_named_nodes_warns():
    ada = jb.PerGroup({0: 1.0}, default=0)
    with pytest.warns(UserWarning, match="few named nodes.*simulate"):
        found = solved(SIS(0.3), NODES, ada)
    assert found.by_group[0].tolist() == [1] + [0] * 33
    with warnings.catch_warnings(action="error"):
        solved(SIS(0.3), NODES, jb.PerGroup(np.linspace(0, 0.1, 34)))
        solved(SIS(0.3), CLUBS, jb.PerGroup([0.1, 0]))
        solved(SIR(0.3), CLUBS, {"I": 0.1, "R": jb.PerGroup([0.9, 0])})


def test_groups_and_values_pass_through_jit_and_vmap():
    def last(infection, groups):
        return solved(SIS(infection), groups).by_group[-1]

    batch = jax.vmap(jb.PerGroup)(np.array([[0.5, 0.3], [0.1, 0.2]]))
    found = jax.jit(jax.vmap(last, (0, None)))(batch, CLUBS)
    np.testing.assert_allclose(found[0], last(BOTH, CLUBS), atol=1e-9)


def test_a_sweep_has_an_axis_of_groups_and_knows_its_network(tmp_path):
    def sweep(network):
        options = {"over": {"recovery": [1.0, 2.0]}, "ts": [1.0, 8.0], "initial": 0.1}
        return jb.sweep(jb.solve, SIS(BOTH), network, path=tmp_path / "sweep.nc", **options)

    data = sweep(CLUBS)
    assert json.loads(data.attrs["parameters"])["infection"] == {"Mr. Hi": 0.5, "Officer": 0.3}
    assert data.by_group.dims == ("recovery", "ts", "group")
    officers = data.by_group.sel(recovery=1, ts=8, group="Officer")
    assert float(officers) == pytest.approx(float(solved(SIS(BOTH)).by_group[-1, 1]), abs=1e-7)
    xr.testing.assert_equal(sweep(jb.Groups(KARATE, "club")), data)
    with pytest.raises(ValueError, match="network"):
        sweep(jb.Groups(KARATE, CLUBS.membership | {0: "Officer"}))


def test_without_groups_these_words_are_a_user_s_own():
    def own(model, network, ts):
        return {"by_group": model.infection * ts}

    data = jb.sweep(own, SIS(1.0), KARATE, over={"infection": [1.0, 2.0]}, ts=TS)
    assert data.by_group.dims == ("infection", "ts")
    table = xr.Dataset({"density": (["recovery", "group"], np.eye(2))}, {"recovery": [1.0, 2.0]})
    with pytest.raises(ValueError, match="data varies along 'group'"):
        jb.fit(SIS(1.0), KARATE, table, free="infection", initial=0.5)


@pytest.mark.slow
def test_a_fit_reads_groups_from_every_kind_of_data():
    exact = solved(SIS(BOTH))
    values = np.asarray(exact.by_group)
    table = pd.DataFrame(values, pd.Index(TS, name="t"), pd.Index(CLUBS.labels, name="group"))
    table = table.stack().rename("density").reset_index().sample(7, random_state=0)
    start = SIS(jb.PerGroup({"Officer": 0.3, "Mr. Hi": 0.3}))
    for data, free in (
        (exact, "infection"),
        (table, "infection"),
        (jb.Observations(TS[::-1], by_group=values[::-1], error=0.01), "infection"),
        (jb.Observations(TS, by_group={"Officer": values[:, 1]}), "infection[Mr. Hi]"),
    ):
        found = jb.fit(start, CLUBS, data, free=free, initial=0.1)
        np.testing.assert_allclose(found.values["infection"], BOTH, atol=1e-4)
    with pytest.raises(ValueError, match="No group has the label 'Oficer'"):
        jb.fit(start, CLUBS, table.replace("Officer", "Oficer"), free="infection", initial=0.1)
    with pytest.raises(ValueError, match="by those same groups"):
        jb.fit(SIS(1.0), NODES, exact, free="infection", initial=0.1, quantity="by_group")


@pytest.mark.slow
def test_a_fit_to_stationary_values_by_group():
    pairs = jb.Groups(nx.complete_bipartite_graph(3, 4), by="bipartite")
    model = SIS(jb.PerGroup([0.9, 0.6]))
    points = {r: jb.steady_state(model.replace(recovery=r), pairs, initial=0.5) for r in (0.5, 1.0)}
    data = xr.Dataset(
        {"by_group": (["recovery", "group"], [point.by_group for point in points.values()])},
        {"recovery": list(points), "group": pairs.labels},
    )
    found = jb.fit(SIS(jb.PerGroup([1, 1])), pairs, data, free="infection", initial=0.5)
    np.testing.assert_allclose(found.values["infection"], [0.9, 0.6], atol=1e-4)


def test_pictures():
    odd = jb.Groups(KARATE, {node: ["$a$", "_b"][node % 2] for node in KARATE})
    runs, theory = simulated(network=odd), solved(network=CLUBS)
    ax = jb.plot.groups(runs)
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == [r"\$a\$", " _b"]
    np.testing.assert_array_equal(ax.lines[-1].get_ydata(), runs.by_group[:, 1])
    np.testing.assert_array_equal(
        jb.plot.groups(theory, time=2).lines[0].get_ydata(), theory.by_group[2]
    )
    by_node, positions = simulated(network=NODES), {node: (node, node % 3) for node in KARATE}
    dots = jb.plot.network(by_node, time=0.5, positions=positions).collections[-1]
    nodes = np.asarray(dots.get_offsets()[:, 0], int)
    np.testing.assert_array_equal(dots.get_array(), by_node.by_group[1, nodes])
    assert len(jb.plot.network(theory).collections[0].get_segments()) == 78
    with pytest.raises(ValueError, match="different Groups"):
        jb.plot.groups(runs, theory)
    with pytest.raises(ValueError, match=r"nearest is 0\.5"):
        jb.plot.network(theory, time=0.6)
    with pytest.raises(TypeError, match="needs results on"):
        jb.plot.network(simulated(network=KARATE))
    plt.close("all")


@pytest.mark.slow
def test_compare_groups_by_an_attribute(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    nx.write_gml(KARATE, "karate.gml")
    line = "compare SIS infection=0.3 --network karate.gml --initial 0.1 --time 8 --json --groups"
    assert main([*line.split(), "clb"]) == 2
    assert "Did you mean 'club'" in capsys.readouterr().err
    assert main([*line.split(), "club"]) == 0
    data = json.loads(capsys.readouterr().out)
    assert list(data["groups"]) == ["by club", "by degree", "by node"]
    assert data["groups"]["by club"]["density"][-1] == pytest.approx(
        float(solved().density[-1]), abs=1e-4
    )


class CountedLabel(int):
    comparisons = 0
    __hash__ = int.__hash__

    def __eq__(self, other):
        CountedLabel.comparisons += 1
        return int(self) == int(other)


@pytest.mark.parametrize(
    "copy",
    [lambda x: x, lambda x: jax.tree.map(np.copy, x), lambda x: pickle.loads(pickle.dumps(x))],
)
def test_a_lookup_compares_one_label(copy):
    values = copy(jb.PerGroup({CountedLabel(i): i / 2 for i in range(1000)}, default=-1))
    CountedLabel.comparisons = 0
    assert [values[CountedLabel(i)] for i in (999, 500, 1000)] == [499.5, 250, -1]
    assert CountedLabel.comparisons == 2
    assert values[np.array(4)] == 2
    assert values.labels == tuple(range(1000))
