import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import jaxbin as jb
from tests.support import run_script

FAMILIES = nx.florentine_families_graph()
PAIRS = nx.to_pandas_edgelist(FAMILIES)


def outbreak(network):
    options = {"initial_nodes": ["Medici"], "runs": 3, "seed": 0, "events": True}
    return jb.simulate(jb.models.SIR(2.0), network, [5], **options).events


@pytest.mark.slow
@pytest.mark.parametrize(
    "network",
    [
        igraph.Graph.TupleList(FAMILIES.edges),
        igraph.Graph.from_networkx(FAMILIES),
        PAIRS,
        PAIRS.set_axis(["caller", "callee"], axis=1),
        PAIRS.assign(day=1)[["day", "target", "source"]],
        nx.to_pandas_adjacency(FAMILIES).iloc[::-1],
    ],
    ids=range(6),
)
def test_each_is_the_same_network(network):
    pd.testing.assert_frame_equal(outbreak(network), outbreak(FAMILIES))
    assert jb.Degrees.from_graph(network).mean == jb.Degrees.from_graph(FAMILIES).mean


def test_igraph_keeps_isolated_nodes_and_attributes_and_says_what_it_drops():
    graph = igraph.Graph(4, [(0, 1), (1, 0), (1, 2)], True, vertex_attrs={"town": list("xxyy")})
    with pytest.warns(UserWarning, match="ignored directions"):
        assert jb.Groups(graph, by="town").membership == {0: "x", 1: "x", 2: "y", 3: "y"}


def test_a_filtered_graph_of_graph_tool():
    # graph-tool cannot be installed by pip. This has the part of its interface that is read.
    class Graph:
        __module__, vp, ep = "graph_tool", {"town": {0: "x", 2: "y", 5: "y"}}, {}

        def get_vertices(self):
            return np.array([0, 2, 5])

        def get_edges(self):
            return np.array([[0, 5]])

        def is_directed(self):
            return False

    assert jb.Groups(Graph(), by="town").membership == {0: "x", 2: "y", 5: "y"}
    assert jb.Groups(Graph(), by="degree").membership == {0: 1, 2: 0, 5: 1}


def test_neither_library_is_imported():
    script = "import sys, networkx, jaxbin; jaxbin.Degrees.from_graph(networkx.path_graph(3))\n"
    assert run_script(script + "print({'igraph', 'graph_tool'} & set(sys.modules))") == "set()\n"


def test_a_frame_that_is_unclear_says_so():
    with pytest.raises(ValueError, match="no two are named as source and target"):
        jb.Degrees.from_graph(pd.DataFrame({"day": [1], "who": [2], "whom": [3]}))
    with pytest.raises(ValueError, match=r"Row 1 .* lacks a node"):
        jb.Degrees.from_graph(pd.DataFrame({"from": ["a", "b"], "to": ["b", None]}))
    with pytest.warns(UserWarning, match="weight") as caught:
        jb.Degrees.from_graph(PAIRS.assign(weight=np.arange(len(PAIRS))))
    assert caught[0].category is jb.AmbiguousFileWarning
