import copy
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import jaxbin as jb
from jaxbin.networks.adjacency import as_adjacency, as_simple_graph, degree_sequence

PAIRS = st.lists(st.tuples(st.integers(0, 7), st.integers(0, 7)), max_size=30)
KINDS = [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph]


def plain(adjacency):
    return adjacency.indptr.tolist(), adjacency.indices.tolist(), list(adjacency.labels)


@pytest.mark.filterwarnings("ignore:The network was made simple")
@pytest.mark.parametrize("kind", KINDS)
@given(pairs=PAIRS, random=st.randoms())
def test_kind_order_and_orientation_do_not_matter(kind, pairs, random):
    expected = np.zeros((9, 9), bool)
    for i, j in pairs:
        expected[i, j] = expected[j, i] = i != j
    graph = kind([pair[:: random.choice((1, -1))] for pair in random.sample(pairs, len(pairs))])
    graph.add_nodes_from(range(9))
    rows = sparse.csr_array(expected)
    for network in (graph, nx.to_scipy_sparse_array(graph, range(9))):
        assert plain(as_adjacency(network)) == (list(rows.indptr), list(rows.indices), [*range(9)])


@pytest.mark.parametrize(
    "labels",
    [
        ["b", "a", "c"],
        [(1, 0), (0, 1), (0, 0)],
        ["b", 1, (2,)],
        [(1, "a"), (1, 2), 3],
        [2.0, 0.0, 1.0],
    ],
)
def test_any_labels(labels):
    graph = nx.path_graph(labels)
    assert nx.utils.graphs_equal(as_simple_graph(graph), graph)


def test_a_simple_graph_can_be_edited_like_any_other():
    graph = as_simple_graph(nx.path_graph([9, 2, 4]))
    graph[9][2]["weight"] = 3
    assert (graph[2][9], graph[2][4]) == ({"weight": 3}, {})


def test_one_warning_at_the_callers_line_and_the_graph_untouched():
    graph = nx.MultiDiGraph([(0, 1), (0, 1), (1, 0), (2, 2), (1, 3, {"weight": 2})])
    before = copy.deepcopy(graph)
    with pytest.warns(UserWarning, match="directions.*1 self-loop.*1 duplicate.*weights") as caught:
        degrees = jb.Degrees.from_graph(graph)
    assert [warning.filename for warning in caught] == [__file__]
    assert degrees.degrees.tolist() == [0, 1, 2]
    assert nx.utils.graphs_equal(graph, before)


@pytest.mark.filterwarnings("error")
def test_simple_networks_pass_in_silence():
    graph = nx.path_graph(4)
    graph.add_edge(0, 1, weight=1.0, colour="red")
    for network in (graph, nx.MultiGraph(graph), nx.to_scipy_sparse_array(graph)):
        assert degree_sequence(network).tolist() == [1, 2, 2, 1]
    assert degree_sequence(graph.subgraph([0, 1, 3])).tolist() == [1, 1, 0]
    assert degree_sequence(nx.empty_graph(2)).tolist() == [0, 0]


@pytest.mark.parametrize("form", ["coo", "csr", "csc", "lil", "dok", "dia", "bsr"])
def test_sparse_formats(form):
    matrix = sparse.coo_matrix([[3, 2, 0], [0, 0, 0], [0, 0, 0]]).asformat(form)
    with pytest.warns(UserWarning, match="directions.*1 self-loop.*weights"):
        assert degree_sequence(matrix).tolist() == [1, 1, 0]


@pytest.mark.filterwarnings("ignore:The network was made simple")
@pytest.mark.parametrize("form", ["csr", "csc"])
@given(pairs=PAIRS, symmetric=st.booleans())
def test_compressed_matrices_give_the_same_graph_as_others(form, pairs, symmetric):
    matrix = np.zeros((8, 8))
    for i, j in pairs:
        matrix[i, j] = 1
        matrix[j, i] = max(matrix[j, i], symmetric)
    matrix = sparse.coo_array(matrix)
    assert plain(as_adjacency(matrix.asformat(form))) == plain(as_adjacency(matrix))


def test_stored_and_cancelling_zeros_are_no_edges():
    matrix = sparse.coo_array(([0, 1, -1], ([0, 1, 1], [1, 2, 2])), shape=(3, 3))
    assert degree_sequence(matrix).tolist() == [0, 0, 0]
    assert matrix.data.tolist() == [0, 1, -1]


@pytest.mark.parametrize(
    ("network", "error", "message"),
    [
        ("roads.gml", TypeError, r"read_network\('roads.gml'\)"),
        (Path("roads.gml"), TypeError, "read_network"),
        (np.eye(3), TypeError, "csr_array"),
        (None, TypeError, "not NoneType"),
        (nx.Graph(), ValueError, "no nodes"),
        (sparse.coo_array((2, 3)), ValueError, "square"),
        (sparse.coo_array((10**12, 10**12)), ValueError, "limit"),
        (sparse.coo_array([[0, np.nan], [1, 0]]), ValueError, "NaN"),
    ],
)
def test_refusals(network, error, message):
    with pytest.raises(error, match=message):
        as_adjacency(network)
