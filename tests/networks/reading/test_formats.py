import bz2
import csv
import gzip
import io
import json
import lzma
import tarfile
import warnings
import zipfile
from pathlib import Path

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import mmwrite

import jaxbin as jb
from tests.support import reference

REAL_FILES = Path(__file__).parents[4] / "shared" / "networks"
WORDS = ["007", "7", "NA", "São Paulo", "a,b", "x;y", "O'Neil", "A&M <1>", "東京", "1.0", "[z]"]


@st.composite
def graphs(draw, labels):
    nodes = draw(labels)
    graph = nx.empty_graph(nodes)
    pairs = st.lists(st.sampled_from(nodes), min_size=2, max_size=2, unique=True)
    graph.add_edges_from(draw(st.lists(pairs, min_size=1, max_size=20)))
    return graph


NUMBERED = graphs(st.integers(3, 12).map(lambda size: list(range(1, size + 1))))
NAMED = graphs(st.permutations(WORDS))


def write_csv(graph, path):
    with path.open("w", encoding="utf-8", newline="") as file:
        # An edge list can keep an isolated node only as a self-loop.
        csv.writer(file).writerows([("from", "to"), *graph.edges, *zip(graph, graph, strict=True)])


def write_edgelist(graph, path):
    nx.write_edgelist(nx.Graph([*graph.edges, *zip(graph, graph, strict=True)]), path)


def write_matrix(graph, path):
    nx.to_pandas_adjacency(graph).to_csv(path)


def write_json(graph, path):
    path.write_text(json.dumps(nx.node_link_data(graph, edges="edges")))


def matrix_market(dense, symmetry):
    def write(graph, path):
        matrix = nx.to_scipy_sparse_array(graph)
        with path.open("wb") as file:
            mmwrite(file, matrix.toarray() if dense else matrix, symmetry=symmetry)

    return write


ANY_LABELS = [
    write_csv,
    write_matrix,
    nx.write_pajek,
    nx.write_gml,
    nx.write_graphml,
    nx.write_gexf,
    write_json,
]
MATRIX_MARKET = [matrix_market(d, s) for d in (False, True) for s in ("general", "symmetric")]


@pytest.mark.filterwarnings("ignore:.*self-loop")
@pytest.mark.parametrize(
    ("writer", "strategy"),
    [(writer, NAMED) for writer in ANY_LABELS]
    + [(writer, NUMBERED) for writer in [*ANY_LABELS, write_edgelist, *MATRIX_MARKET]],
)
@given(data=st.data())
def test_round_trip_without_a_telling_name(tmp_path_factory, writer, strategy, data):
    graph, path = data.draw(strategy), tmp_path_factory.getbasetemp() / "network"
    writer(graph, path)
    assert nx.utils.graphs_equal(jb.read_network(path), graph)


@pytest.mark.skipif(not REAL_FILES.is_dir(), reason="The real network files are not at hand.")
@pytest.mark.parametrize(("name", "counts"), reference("networks").items())
def test_real_files(name, counts):
    with warnings.catch_warnings(action="ignore"):
        graph = jb.read_network(REAL_FILES / name)
    largest = max(degree for _, degree in graph.degree)
    assert {"nodes": len(graph), "edges": graph.size(), "max_degree": largest} == counts


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("%MatrixMarket matrix coordinate pattern symmetric \n%\n4 4 2\n2 1\n\n% x\n3 2", ""),
        ("%%MatrixMarket matrix coordinate real general\n4 4 3\n1 2 2\n2 3 1\n1 4 0\n", "weights"),
        ("%%MatrixMarket matrix coordinate pattern general\n4 4 2\n1\t2\n2\t3\n", "directions"),
        ("% x\n*Network a\n*Vertices 4\n*Arcs\n*Edges\n1 2 1.0\n2 3 1 c Red\n", ""),
        ('*vertices 4\n*arcs :1 "likes"\n1 2 3\n2 3\n', "directions, ignored weights"),
        ("*Vertices 4\n*Edgeslist\n2 1 3\n*Partition p\n*Vertices 4\n1\n1\n2\n2\n", ""),
        ("*Vertices 4\n*Matrix\n0 1 0 0\n1 0 1 0\n0 1 0 0\n0 0 0 0\n", ""),
        ('*Vertices 4\n1 "a b"\n2 "a b"\n*Edges\n1 2\n2 3\n', "share a label"),
        (
            'Creator "x" graph [ directed 1 # note\n edge [ source 1 target 2 value 3 ] '
            'node [ id 1 source "a ] b" graphics [ id 9 ] ] '
            'node [ id 2 url "C:\\" note "a \\"b\\"" ] node [ id 3 ] node [ id 4 ]'
            "edge [ source 2 target 3 ] edge [ source 2 target 3 ] ]",
            "directions, merged 1 duplicate edge, ignored weights",
        ),
        (
            '\n<?xml version="1.0"?><graphml><key id="d" attr.name="weight"/>'
            '<graph edgedefault="directed"><node id="1"><graph><node id="2"/></graph></node>'
            '<edge source="1" target="2"><data key="d">2</data></edge><node id="3"/>'
            '<node id="4"><data><node id="5"/></data></node><edge source="3" target="2"/>'
            "</graph></graphml>",
            "directions, ignored weights",
        ),
        (",1,2,3,4\n3,,1\n2,1,,1\n1,,1,,\n4,,,,\n", ""),
        (
            "%%MatrixMarket matrix coordinate complex hermitian\n4 4 2\n2 1 0 1\n3 2 1 0\n",
            "weights",
        ),
        ("A title\n;1;2;3;4\n1;0;0,5;0;0\n2;0,5;0;1;0\n3;0;1;0;0\n4;0;0;0;0\n", "weights"),
    ],
)
def test_dialects(read, content, note):
    graph, warning = read(content)
    assert dict(graph.degree) == {1: 1, 2: 2, 3: 1, 4: 0}
    assert note in warning if note else not warning


@pytest.mark.parametrize("encoding", ["utf-16", "windows-1251", "gbk"])
def test_xml_follows_its_declared_encoding(read, encoding):
    content = f'<?xml version="1.0" encoding="{encoding}"?><graphml><graph><node id="Я"/>'
    assert list(read(f"{content}</graph></graphml>".encode(encoding))[0]) == ["Я"]


def zipped(data):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("readme.html", "about.txt", "__MACOSX/._a.edges"):
            archive.writestr(name, "Not a network")
        archive.writestr("a/a.edges", data)
    return buffer.getvalue()


def tarred(data):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:bz2") as archive:
        for name in ("a/README.a", "a/meta.a", "a/out.a"):
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return buffer.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped, tarred])
def test_packed_files_read_and_cut_ones_are_refused(read, pack):
    packed = pack(b"1 2\n2 3\n")
    assert list(read(packed)[0].edges) == [(1, 2), (2, 3)]
    with pytest.raises(ValueError, match="damaged, cut off"):
        read(packed[:-12])
