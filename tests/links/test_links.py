"""What `Links` makes of graphs, matrices and tables, and what it refuses."""

import pickle
import warnings

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import jaxbin as jb
from jaxbin.models import SIS, ContactProcess
from tests.links.models import drawn_network, table_of, weighted

pytestmark = pytest.mark.filterwarnings("error")

CONTACTS = pd.DataFrame(
    {"t": [100, 120, 160], "i": ["b", "a", "c"], "j": ["a", "b", "b"], "place": ["x", "y", "x"]}
)


def rows(links):
    return sorted(links.table.itertuples(index=False, name=None))


@pytest.mark.parametrize("directed", [False, True])
def test_every_source_gives_the_same_links(directed):
    graph = weighted(nx.gnp_random_graph(12, 0.15, seed=1, directed=directed))
    links, table = jb.Links(graph), nx.to_pandas_edgelist(graph)
    assert (links.directed, links.nodes, links.layers) == (directed, list(range(12)), [])
    assert rows(links) == sorted(graph.edges(data="weight"))
    for other in (
        jb.Links(nx.to_scipy_sparse_array(graph)),
        jb.Links(nx.to_pandas_adjacency(graph)),
        jb.Links(igraph.Graph.from_networkx(graph)),
        jb.Links(table[::-1], directed=directed, nodes=np.arange(12)),
        jb.Links(
            table.set_axis(["a", "b", "w"], axis=1),
            columns=(0, "b"),
            weight=2,
            directed=directed,
            nodes=graph,
        ),
        pickle.loads(pickle.dumps(links)),
    ):
        assert other == links
        assert hash(other) == hash(links)
    assert jb.Links(graph, weight=None) != links


def test_repeated_rows_add_up_and_self_loops_go():
    graph = nx.MultiGraph([(0, 1, {"weight": 2}), (1, 0), (1, 1), (1, 2, {"weight": -1})])
    assert rows(jb.Links(graph)) == [(0, 1, 1.0), (0, 1, 2.0), (1, 2, -1.0)]
    assert rows(jb.Links(graph).aggregated()) == [(0, 1, 3.0), (1, 2, -1.0)]


def test_a_matrix_may_have_names_and_a_table_a_capital():
    matrix = sparse.csr_array([[0, 2, 0], [0, 0, 0], [5, 0, 0]])
    assert rows(jb.Links(matrix, nodes=["z", "y", "x"])) == [("x", "z", 5.0), ("z", "y", 2.0)]
    assert not jb.Links(matrix, directed=False).directed
    assert rows(jb.Links(table_of([("a", "b", 3)], "Source Target Weight"))) == [("a", "b", 3.0)]


def test_times_count_from_the_origin_in_the_unit():
    links = jb.Links(CONTACTS, start="t", duration=20, layer=3, origin="first", unit=40, period=200)
    expected = [("a", "b", 1, "y", 0.5, 1), ("b", "a", 1, "x", 0, 0.5), ("c", "b", 1, "x", 1.5, 2)]
    assert rows(links) == expected
    assert list(links.table) == ["source", "target", "weight", "layer", "start", "end"]
    assert jb.Links(links.table, layer="layer", start="start", end="end", period=5) == links
    assert set(links.aggregated().table.weight) == {0.1}
    assert set(jb.Links(CONTACTS, start="t", duration=20, layer=3).aggregated().table.weight) == {
        0.25
    }


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_dates_count_in_days_from_the_first(zone):
    dates = pd.to_datetime(["2020-03-02 12:00", "2020-03-01 00:00", "2020-03-04 06:00"])
    table = CONTACTS.assign(t=dates.tz_localize(zone))
    for duration in (0.25, "6h", pd.Timedelta(hours=6), np.timedelta64(6, "h")):
        assert jb.Links(table, start="t", duration=duration).table.end.tolist() == [1.75, 0.25, 3.5]
    links = jb.Links(table, start="t", duration="1h", origin="2020-02-29", unit="1h")
    assert links.table.start.tolist() == [60, 24, 102]
    since = table.assign(t=table.t - table.t.min())
    assert jb.Links(since, start="t", duration=1) == jb.Links(table, start="t", duration=1)


@pytest.mark.filterwarnings("error")
def test_seconds_that_are_given_with_dates_are_not_silently_days():
    seconds, days = (CONTACTS.assign(t=pd.to_datetime([0, 20, 60], unit=unit)) for unit in "sD")
    with pytest.warns(UserWarning, match="last 20 days. Give its unit: '20s'"):
        assert jb.Links(seconds, start="t", duration=20) == jb.Links(
            seconds, start="t", duration="20D"
        )
    assert jb.Links(days, start="t", duration=20).table.end.tolist() == [20, 40, 80]
    with pytest.raises(ValueError, match=r"period=604800 is in days.*'604800s'"):
        jb.Links(seconds, start="t", duration="20s", period=604_800)


@given(st.integers(0, 1000))
def test_aggregated_weights_are_means_over_time(seed):
    plain = drawn_network(seed)
    finite = plain.table[["start", "end"]][1:].to_numpy()
    span = (0, plain.period) if plain.period else (finite.min(), finite.max())
    mean = np.mean([plain.weights(t) for t in np.arange(*span, 0.25) + 0.1], 0)
    flat = plain._replace(groups=None).network().aggregated()
    np.testing.assert_allclose(plain._replace(table=flat.table).weights(0), mean, atol=1e-12)


def timed(**changes):
    return table_of([(0, 1, 1.0, 0.0, 1.0), (1, 2, 1.0, 1.0, 2.0)]).assign(**changes)


BOTH = {"start": "start", "end": "end"}


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (timed(weight=[1, np.nan]), BOTH, r"Row 1 \(1 – 2\) has the weight nan"),
        (timed(weight=[np.inf, 1]), BOTH, "Row 0 .* must be finite"),
        (timed(weight=[1, "heavy"]), BOTH, "Row 1 .* 'heavy', which is not a number"),
        (timed(end=[1, 0.5]), BOTH, "Row 1 .* ends before it starts"),
        (timed(end=[0, 2]), BOTH, "Row 0 .* a contact of no length"),
        (timed(end=[1, np.nan]), BOTH, "Row 1 .* has no end"),
        (timed(), {"start": "start", "duration": 0}, "no length"),
        (timed(), {"start": "start", "duration": -1}, "duration must be"),
        (timed(), {"start": "start", "duration": "end"}, "make a column of ends"),
        (timed(), {"start": "start"}, "exactly one of end="),
        (timed(), BOTH | {"duration": 1}, "exactly one of end="),
        (timed(), {"period": 3}, "period applies to timed contacts"),
        (timed(), BOTH | {"period": 0.5}, "longer than the period"),
        (timed(start=[0, 5], end=[1, 6]), BOTH | {"period": 2}, "Keep the rows of one period"),
        (timed(), BOTH | {"origin": 7}, "Every contact has ended by the origin"),
        (timed(), BOTH | {"origin": "last"}, "origin must be 'first' or a number"),
        (timed(start=["9:00", "9:05"]), {"start": "start", "duration": 1}, "pandas.to_datetime"),
        (timed(), {"weight": "wieght"}, "no column. Did you mean 'weight'"),
        (timed(), {"start": "weight", "end": "end"}, "start and weight both name"),
        (timed(layer=["a", None]), {"layer": "layer"}, "Row 1 .* has no layer"),
        (timed(source=[0, None]), {}, "Row 1 .* lacks a node"),
        (timed(), {"columns": ("source",)}, "two columns"),
        (timed(), {"nodes": [0, 1]}, "lacks 2"),
        (timed(), {"nodes": [0, 1, 2, 2]}, "lists 2 more than once"),
        (
            CONTACTS[["i", "place", "j"]].set_axis(list("xyz"), axis=1),
            {},
            "Name them with columns=",
        ),
        (nx.path_graph(3), {"weight": "minutes"}, "no edge attribute. The edges have none"),
        (
            nx.Graph([(0, 1, {"m": 2}), (1, 2)]),
            {"weight": "m"},
            r"edge \(1 – 2\) has the weight None",
        ),
        (nx.Graph([(0, 1, {"weight": np.nan}), (1, 2)]), {}, "has the weight nan"),
        (nx.path_graph(3), {"directed": True}, "contradicts the graph"),
        (nx.path_graph(3), {"columns": (0, 1)}, "applies to a DataFrame"),
        (sparse.csr_array([[0, np.nan], [1, 0]]), {}, "has the weight nan"),
        (nx.Graph(), {}, "needs some nodes"),
    ],
)
def test_bad_input_is_refused_by_name(data, options, message):
    with pytest.raises(ValueError, match=message):
        jb.Links(data, **options)


def test_what_looks_misread_gets_a_warning():
    with pytest.warns(UserWarning, match="'layer' is not used"):
        jb.Links(table_of([(0, 1, "home")], "i j layer"))
    both_ways = nx.to_pandas_edgelist(nx.cycle_graph(5).to_directed())
    with pytest.warns(UserWarning, match="each link counts twice"):
        jb.Links(both_ways)
    assert jb.Links(both_ways, directed=True).directed


@pytest.mark.parametrize("name", ["weight", "minutes"])
def test_a_bare_network_with_numbers_on_its_edges_points_to_links(name):
    table = pd.DataFrame({"source": [0, 1], "target": [1, 2], name: [0.001, 5], "note": "text"})
    graph = nx.from_pandas_edgelist(table, edge_attr=True)
    for network in (table, graph, igraph.Graph.from_networkx(graph)):
        with pytest.warns(UserWarning, match=f"ignored .*{name}.*jaxbin.Links") as caught:
            jb.Degrees.from_graph(network)
        assert len(caught) == 1
        assert "note" not in str(caught[0].message)
    with warnings.catch_warnings(action="error"):
        jb.Degrees.from_graph(table.drop(columns=name))


def test_nothing_flattens_links_without_a_word():
    links = jb.Links(nx.cycle_graph(5))
    for network in (links, jb.Groups(links, by="node")):
        with pytest.raises(ValueError, match="would ignore the weights"):
            jb.Degrees.from_graph(network)
    with pytest.raises(ValueError, match="would ignore the weights"):
        jb.sir.solve(jb.sir.SIR(1.0), links, [1], initial=0.1)
    with pytest.raises(ValueError, match="pair rates, which do not work on Links"):
        jb.simulate(ContactProcess(1.0), links, [1], initial=0.1, seed=0)
    with pytest.raises(ValueError, match="the Links have 5 nodes"):
        jb.simulate(SIS(1.0), links, [1], initial=0.1, seed=0, size=6)


def test_groups_keep_the_links_and_the_attributes_of_nodes():
    graph = nx.karate_club_graph()
    groups = jb.Groups(jb.Links(graph), by="club")
    assert groups.membership == dict(graph.nodes(data="club"))
    assert groups != jb.Groups(jb.Links(graph, weight=None), by="club")
    assert repr(groups) == "Groups(Links(34 nodes, 78 links, weighted), 2 groups by club)"
