"""`read_links`: what formats and headers declare is taken, and nothing else is guessed."""

import json
import warnings
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.io import mmwrite

import jaxbin as jb

INF = np.inf
REAL_FILES = Path(__file__).parents[4] / "shared" / "networks"


@pytest.fixture
def links_in(write):
    """The rows of the `Links` in some contents, whether they are directed, and what was said."""

    def links_in(content, name="net.txt", **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            links = jb.read_links(write(content, name), **options)
        assert sum(warning.category is not jb.AmbiguousFileWarning for warning in caught) <= 1
        rows = sorted(links.table.itertuples(index=False, name=None))
        return rows, links.directed, "".join(str(warning.message) for warning in caught)

    return links_in


def write_csv(graph, path):
    kind = "Directed" if graph.is_directed() else "Undirected"
    nx.to_pandas_edgelist(graph).assign(Type=kind).to_csv(path, index=False)


def write_konect(graph, path):
    rows = "".join(f"{u} {v} {w!r}\n" for u, v, w in graph.edges(data="weight"))
    path.write_text(f"% {'asym' if graph.is_directed() else 'sym'} signed\n{rows}")


def write_dicts(graph, path):
    nx.write_edgelist(graph, path)
    path.write_text("# Directed graph\n" * graph.is_directed() + path.read_text())


def write_json(graph, path):
    path.write_text(json.dumps(nx.node_link_data(graph, edges="links")))


def write_matrix(graph, path):
    nx.to_pandas_adjacency(graph).to_csv(path)


def write_workbook(graph, path):
    with path.open("wb") as file:
        nx.to_pandas_adjacency(graph).to_excel(file, engine="openpyxl")


def write_market(graph, path):
    with path.open("wb") as file:
        symmetry = "general" if graph.is_directed() else "symmetric"
        mmwrite(file, nx.to_scipy_sparse_array(graph), symmetry=symmetry)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "writer",
    [
        *(write_csv, write_konect, write_dicts, write_json, write_matrix, write_workbook),
        *(write_market, nx.write_pajek, nx.write_gml, nx.write_graphml, nx.write_gexf),
    ],
)
@settings(max_examples=5)
@given(seed=st.integers(0, 1000), kind=st.sampled_from([nx.Graph, nx.DiGraph]))
def test_every_format_keeps_weights_and_directions(tmp_path_factory, writer, seed, kind):
    rng, path = np.random.default_rng(seed), tmp_path_factory.getbasetemp() / "links"
    graph = nx.cycle_graph(range(1, 9), kind)
    graph.add_edges_from((u, v) for u, v in rng.integers(1, 9, (8, 2)).tolist() if u != v)
    for *_, data in graph.edges(data=True):
        data["weight"] = round(float(rng.normal()), 12)
    writer(graph, path)
    assert jb.read_links(path) == jb.Links(graph)


def test_a_saved_matrix_keeps_its_weights(tmp_path):
    matrix = sparse.csr_array([[0, 2.5, 0], [1, 0, 0], [0, 0, 0]])
    sparse.save_npz(tmp_path / "a.npz", matrix)
    assert jb.read_links(tmp_path / "a.npz") == jb.Links(matrix)


def gexf(edges, graph=""):
    nodes = "".join(f'<node id="{node}"/>' for node in "abc")
    return f"<gexf><graph {graph}><nodes>{nodes}</nodes><edges>{edges}</edges></graph></gexf>"


AB, BC = '<edge source="a" target="b"', '<edge source="b" target="c"'
GRAPHML = """<graphml><key id="w" for="edge" attr.name="Weight"><default>4</default></key>
<key id="l" for="edge" attr.name="layer"/><graph edgedefault="directed"><node id="a"/><node id="b"/>
<node id="c"/><edge source="a" target="b"><data key="l">x</data><data key="w">2</data></edge>
<edge source="b" target="c" directed="false"><data key="l">y</data></edge></graph></graphml>"""


@pytest.mark.parametrize(
    ("content", "directed", "rows"),
    [
        ("Source,Target,Freq\na,b,10\nb,c,3\n", False, [("a", "b", 10), ("b", "c", 3)]),
        ("from;to;weight\na;b;0,5\nb;c;1.200,5\n", False, [("a", "b", 0.5), ("b", "c", 1200.5)]),
        ("i;j;weight\n1;2;1.500\n2;3;0.25\n", False, [(1, 2, 1.5), (2, 3, 0.25)]),
        ("layer,i,j\n01,1,2\n1,2,3\n", False, [(1, 2, 1, "01"), (2, 3, 1, "1")]),
        (
            "onset terminus tail head\n0 2 1 2\n1 Inf 3 2\n",
            False,
            [(1, 2, 1, 0, 2), (3, 2, 1, 1, INF)],
        ),
        ("i,j,start_time,end_time\n1,2,09:00,12:00\n", False, [(1, 2, 1, 0.375, 0.5)]),
        ("i,j,start,end\n1,2,30.1.2021,1.2.2021\n", False, [(1, 2, 1, 0, 2)]),
        (
            "Source,Target,Type\n1,2,Directed\n2,3,Undirected\n",
            True,
            [(1, 2, 1), (2, 3, 1), (3, 2, 1)],
        ),
        (
            "% asym dynamic\n1 2 +1 10\n1 2 +1 11\n2 3 +1 11\n1 2 -1 12\n",
            True,
            [(1, 2, 1, 10, 12), (1, 2, 1, 11, INF), (2, 3, 1, 11, INF)],
        ),
        ("a b {'weight': np.float64(2.5)}\nb c {}\n", False, [("a", "b", 2.5), ("b", "c", 1)]),
        (
            '*Vertices 3\n*Arcs :1 "likes"\n1 2 3\n*Edges :2 "kin"\n2 3\n',
            True,
            [(1, 2, 3, "likes"), (2, 3, 1, "kin"), (3, 2, 1, "kin")],
        ),
        (
            "*Vertices 3\n*Edges\n1 2 2 [1-3,7]\n2 3 1 [5-*]\n1 3\n",
            False,
            [(1, 2, 2, 1, 4), (1, 2, 2, 7, 8), (1, 3, 1, -INF, INF), (2, 3, 1, 5, INF)],
        ),
        ("*Vertices 3\n*Bipartite 3\n1 3 5\n2 3 2\n", False, [(1, 3, 5), (2, 3, 2)]),
        (
            "*Vertices 3\n*Multilayer\n1 1 1 2 2\n1 2 2 3 4\n",
            False,
            [(1, 2, 2, "1"), (2, 3, 4, "1-2")],
        ),
        ("*Intra\n1 0 7 2\n2 7 9\n", False, [(0, 7, 2, 1), (7, 9, 1, 2)]),
        ('*Vertices\n0 "a"\n5 "b"\n*Links\n0 5 2\n', False, [("a", "b", 2)]),
        (GRAPHML, True, [("a", "b", 2, "x"), ("b", "c", 4, "y"), ("c", "b", 4, "y")]),
        (
            gexf(f'{AB} start="1" end="2"/>{BC} start="5" weight="3"/>'),
            False,
            [("a", "b", 1, 1, 2), ("b", "c", 3, 5, INF)],
        ),
        (gexf(f'{AB} start="1"/>{BC}/>'), False, [("a", "b", 1, 1, INF), ("b", "c", 1, -INF, INF)]),
        (gexf(f'{AB} end="3"/>'), False, [("a", "b", 1, -INF, 3)]),
        (
            gexf(f'{AB} start="2021-03-01" end="2021-03-03"/>{BC} start="2021-03-05"/>'),
            False,
            [("a", "b", 1, 0, 2), ("b", "c", 1, 4, INF)],
        ),
        (
            gexf(
                f'{AB} kind="x"><spells><spell start="0" end="4"/><spell start="6" end="10"/>'
                '</spells><attvalues><attvalue for="weight" value="2" start="0" end="7"/>'
                '<attvalue for="weight" value="5" start="7"/></attvalues></edge>',
                'defaultedgetype="directed"',
            ),
            True,
            [("a", "b", 2, "x", 0, 4), ("a", "b", 2, "x", 6, 7), ("a", "b", 5, "x", 7, 10)],
        ),
        (
            gexf(f'{AB} intervals="&lt;[1.0, 2.0]; [4.0, Infinity]&gt;"/>'),
            False,
            [("a", "b", 1, 1, 2), ("a", "b", 1, 4, INF)],
        ),
        (
            '{"nodes": [{"name": "x"}, {"name": "y"}], "links": [{"source": 1, "target": 0, '
            '"value": 3}]}',
            False,
            [("y", "x", 3)],
        ),
        (
            '{"elements": {"nodes": [{"data": {"id": "a"}}, {"data": {"id": "b"}}], "edges": '
            '[{"data": {"source": "a", "target": "b", "weight": 2}}]}, "directed": true}',
            True,
            [("a", "b", 2)],
        ),
        ('[{"from": 1, "to": 2}, {"from": 2, "to": 3}]', False, [(1, 2, 1), (2, 3, 1)]),
        (",x,y,z\na,2,0,0\nb,0,1,3\n", False, [("a", "x", 2), ("b", "y", 1), ("b", "z", 3)]),
        (
            "<NUMBER OF LINKS> 2\n~\tinit_node\tterm_node\t;\n\t1\t2\t;\n\t2\t1\t;\n",
            True,
            [(1, 2, 1), (2, 1, 1)],
        ),
        (
            "%%MatrixMarket matrix coordinate real skew-symmetric\n2 2 1\n2 1 3\n",
            True,
            [(1, 2, -3), (2, 1, 3)],
        ),
    ],
)
def test_what_a_file_declares_is_taken(links_in, content, directed, rows):
    assert links_in(content) == (rows, directed, "")


CONTACTS = "100 7 8 2 x\n120 8 9 3 y\n160 9 7 4 x\n"


@pytest.mark.parametrize(
    ("content", "options", "rows"),
    [
        (
            CONTACTS,
            {"start": 0, "weight": 3, "layer": 4, "duration": 20, "origin": "first", "unit": 40},
            [(7, 8, 2, "x", 0, 0.5), (8, 9, 3, "y", 0.5, 1), (9, 7, 4, "x", 1.5, 2)],
        ),
        ("% sym positive\n1 2 3 50\n", {"duration": 10}, [(1, 2, 3, 50, 60)]),
        ("i,j,start,end\n1,2,5,5\n", {"duration": 1, "weight": None}, [(1, 2, 1, 5, 6)]),
        ("i,j,start,end,weight\n1,2,5,7,3\n", {"start": None, "weight": None}, [(1, 2, 1)]),
        ("i,j,t,secs\n1,2,5,3\n", {"duration": "secs"}, [(1, 2, 1, 5, 8)]),
        ("who,whom,Minutes\na,b,5\n", {"weight": "minutes"}, [("a", "b", 5)]),
        ("# a b minutes\n1 2 5\n", {"weight": "minutes"}, [(1, 2, 5)]),
        (
            "date,time,i,j\n01/02/2021,06:00,1,2\n02/02/2021,18:00,2,3\n",
            {"duration": "6h", "dayfirst": True},
            [(1, 2, 1, 0, 0.25), (2, 3, 1, 1.5, 1.75)],
        ),
        (
            "date,i,j\n20210131,1,2\n20210201,2,3\n",
            {"duration": 1},
            [(1, 2, 1, 0, 1), (2, 3, 1, 1, 2)],
        ),
        ("i,j,weight\n1,2,3\n2,,1\nNA,3,1\n3,4,\n", {"skip_missing": True}, [(1, 2, 3)]),
        ("j,i\n1,2\n2,3\n", {"directed": True}, [(2, 1, 1), (3, 2, 1)]),
        ("t,i,j\n1,7,8\nTotal,7,8\n", {"duration": 1}, [(7, 8, 1, 1, 2)]),
        (
            "i,j,weight,note\n1,2,3,a {}\n2,3,4,b\n3,4,5,c\n4,1,6,d\n",
            {},
            [(1, 2, 3), (2, 3, 4), (3, 4, 5), (4, 1, 6)],
        ),
        (
            '[{"from": 1, "to": 2, "weight": null}, {"from": 2, "to": 3}]',
            {"skip_missing": True},
            [(2, 3, 1)],
        ),
        ("1 2 3\n2 1\n", {"format": "adjlist"}, [(1, 2, 1), (1, 3, 1)]),
        (
            "1 2 3\n2 1\n",
            {"format": "adjlist", "directed": True},
            [(1, 2, 1), (1, 3, 1), (2, 1, 1)],
        ),
        ("1 0 2\n0 1 0\n", {"format": "two-mode"}, [(0, 2, 1), (0, 4, 2), (1, 3, 1)]),
        ("*Vertices 2\n*Edges\n1 2\n", {"directed": True}, [(1, 2, 1), (2, 1, 1)]),
        (
            gexf(f'{AB} timestamps="&lt;[1, 4]&gt;"/>'),
            {"duration": 2},
            [("a", "b", 1, 1, 3), ("a", "b", 1, 4, 6)],
        ),
    ],
)
def test_options_say_the_rest(links_in, content, options, rows):
    assert links_in(content, **options)[0] == rows


@pytest.mark.parametrize(
    ("content", "rows", "words"),
    [
        ("1 2 20\n2 3 40\n3 1 60\n", [(1, 2, 1), (2, 3, 1), (3, 1, 1)], "Left unused: column 2."),
        ("i,j,Metres,note\n1,2,5,x\n", [(1, 2, 1)], "Left unused: 'Metres', 'note'."),
        ("i,j,count,value\n1,2,5,6\n", [(1, 2, 1)], "Left unused: 'count', 'value'."),
        ("i,j,Time\n1,2,5\n", [(1, 2, 1)], "times in 'Time' are instants"),
        ("i,j\n1,2\n2,1\n3,3\n", [(1, 2, 1), (2, 1, 1)], "1 self-loop. It lists 1 pair in both"),
        ('*Vertices 2\n1 "a" [1-4]\n*Edges\n1 2\n', [("a", "2", 1)], "times of its nodes"),
    ],
)
def test_what_is_left_is_told(links_in, content, rows, words):
    found, _, said = links_in(content)
    assert found == rows
    assert words in said


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("i,j,Weight\n1,2,3\n\n2,3,x\n", {}, "line 4: column 'Weight' holds 'x'"),
        ("i,j,weight\n1,2,3\n2,3,\n", {}, "line 3: .* is empty.*skip_missing=True"),
        (",7,8\n20,8,9\n40,9,7\n", {"start": 0, "duration": 1}, "line 1: .* is empty"),
        ("i;j;weight\n1;2;1.500\n", {}, "line 2: .* may be 1.5 or 1500"),
        ("i,j,start,end\n1,2,Lima,Quito\n", {}, "line 2: .*'Lima'.*start=None"),
        ("i,j,weight\n1,2,inf\n", {}, "line 2: .* not a finite number"),
        ("i,j,layer\n1,2,a\n2,3,\n", {}, "line 3: .*layer=None"),
        ("i,j,start,end\n1,2,0,1\n2,3,5,4\n", {}, r"Line 3 \(2 – 3\) ends before it starts"),
        ("i,j,date\n1,2,1/2/2021\n", {"duration": 1}, "line 2: .*dayfirst="),
        ("i,j,t\n1,2,5\n", {"origin": "first"}, "exactly one of end="),
        ("i,j\n1,2\n", {"duration": 1}, "Say with start="),
        ("i,j,mins\n1,2,5\n", {"weight": "min"}, "no column. Did you mean 'mins'"),
        ("i,j,t\n1,2,5\n", {"weight": 0}, "weight and columns both name 'i'"),
        ("i,j,t,d\n1,2,2021-01-01,5\n", {"duration": "d"}, "column of durations"),
        (GRAPHML, {"weight": 2}, "must name an attribute. They are 'weight', 'layer'"),
        ("i,j\n1,2\n", {"nodes": [1]}, "lacks 2"),
    ],
)
def test_faults_name_the_file_and_the_cause(links_in, content, options, message):
    with pytest.raises(ValueError, match=rf"net\.txt.*{message}"):
        links_in(content, **options)


def test_isolated_nodes_and_attributes_reach_groups_with_no_graph_built(write, monkeypatch):
    graph = nx.karate_club_graph()
    graph.add_node(34, club="none")
    path = write("\n".join(nx.generate_graphml(graph)))
    monkeypatch.setattr(nx.Graph, "__init__", lambda *_, **__: pytest.fail("A graph was built."))
    groups = jb.Groups(jb.read_links(path, attributes=True), by="club")
    assert groups.membership == dict(graph.nodes(data="club"))
    assert jb.read_links(write("1 2 3\n", "a.adjlist"), nodes=range(5)).nodes == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    "ids", [np.arange(50), np.arange(50) * 10**15 - 7, np.arange(50).astype(str) + "x"]
)
def test_a_file_gives_what_its_table_gives(tmp_path, ids):
    rng = np.random.default_rng(0)
    i, j = ids[rng.integers(50, size=(2, 300))]
    table = pd.DataFrame(
        {"t": rng.uniform(0, 9, 300), "i": i, "j": j, "weight": rng.normal(size=300)}
    )
    table[i != j].to_csv(tmp_path / "a.csv.gz", index=False)
    times = {"duration": 0.5, "period": 10, "origin": 1, "unit": 2}
    assert jb.read_links(tmp_path / "a.csv.gz", **times) == jb.Links(table, start="t", **times)


@pytest.mark.skipif(not REAL_FILES.is_dir(), reason="The real network files are not at hand.")
@pytest.mark.filterwarnings("ignore:.*(Left unused|self-loop|instants|both directions)")
@pytest.mark.filterwarnings("error::jaxbin.AmbiguousFileWarning")
@pytest.mark.parametrize(
    ("name", "options", "nodes", "edges", "weight"),
    [
        ("Primary_School.csv", {"columns": (1, 2), "start": 0, "duration": 20}, 242, 8317, 125_773),
        ("sociopatterns_hypertext.dat", {"start": 2, "duration": 1}, 113, 2196, 20_818),
        ("Kissler_DataS1.csv", {"start": 0, "duration": 1}, 469, 8277, 102_831),
        ("cls33_10_16_96_edges.tsv", {"layer": "interaction_type"}, 20, 73, 539),
        ("soc-sign-bitcoinalpha.csv", {}, 3783, 14124, 35_407),
        ("Lazega-Law-Firm_multiplex.edges", {"layer": 0, "weight": 3}, 71, 1008, 2571),
        ("multiedgelist2.txt", {"columns": (0, 2), "weight": 4}, 46, 704, 259.255041),
        ("herm_full_edgelist.csv", {"layer": "Type"}, 448, 4741, 39_553),
        ("out.moreno_oz_oz", {}, 217, 1839, 9028),
        ("Dataset3-Airlines-EDGES.csv", {}, 235, 1297, 86_990),
    ],
)
def test_real_files(name, options, nodes, edges, weight):
    links = jb.read_links(REAL_FILES / name, **options)
    pairs = set(map(frozenset, zip(links.table.source, links.table.target, strict=True)))
    assert (len(links.nodes), len(pairs)) == (nodes, edges)
    assert links.table.weight.sum() == pytest.approx(weight)
