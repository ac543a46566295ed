import networkx as nx
import pytest

PEOPLE = {
    "Ada": {"Town": "Zürich & <Bern>", "age": 36, "score": -0.5, "code": "007"},
    "Bo": {"Town": "3", "age": -1, "score": 2.0},
    "Cy": {},
}


@pytest.mark.parametrize("suffix", ["gml", "graphml", "gexf"])
def test_attributes_keep_their_names_and_types(suffix, read, tmp_path):
    written = nx.Graph([("Bo", "Ada")])
    written.add_nodes_from(PEOPLE.items())
    nx.set_edge_attributes(written, "friends", "tie")
    getattr(nx, f"write_{suffix}")(written, tmp_path / "file")
    content = (tmp_path / "file").read_bytes()
    graph, _ = read(content, attributes=True)
    found = {n: {k: v for k, v in d.items() if k != "label"} for n, d in graph.nodes(data=True)}
    assert found == PEOPLE
    assert [type(found["Bo"][key]) for key in ("Town", "age", "score")] == [str, int, float]
    assert not any(data for _, data in read(content)[0].nodes(data=True))


GRAPHML = """<graphml><key id="s" for="node" attr.name="sick" attr.type="boolean">
<default>false</default></key><key id="w" for="edge" attr.name="sick"><default>x</default></key>
<graph><node id="a"><data key="s">{}</data></node><node id="b"/></graph></graphml>"""
GEXF = """<gexf><graph><attributes class="node"><attribute id="0" title="age" type="integer">
<default>5</default></attribute></attributes><attributes class="edge"><attribute id="0" title="no">
<default>x</default></attribute></attributes><nodes><node id="a"><attvalues>{}</attvalues></node>
<node id="b"/></nodes></graph></gexf>"""


def test_defaults(read):
    graph, _ = read(GRAPHML.format(" True "), attributes=True)
    assert dict(graph.nodes(data=True)) == {"a": {"sick": True}, "b": {"sick": False}}
    graph, _ = read(GEXF.format('<attvalue for="0" value="+7"/>'), attributes=True)
    assert dict(graph.nodes(data=True)) == {"a": {"age": 7}, "b": {"age": 5}}


def test_pajek_partitions_and_vectors(read):
    content = '*Vertices 2\n1 "a"\n2 "b"\n*Edges\n1 2\n*Partition Age Group\n*Vertices 2\n3\n4\n'
    graph, _ = read(content + "*Vector\n*Vertices 2\n0.5\n1e3\n", attributes=True)
    assert graph.nodes["b"] == {"Age Group": 4, "vector": 1000.0}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (GRAPHML.format("maybe"), "'sick' is declared as boolean, but a node has 'maybe'"),
        (GEXF.format('<attvalue for="0" value="1"/><attvalue for="0" value="2"/>'), "two values"),
        ("*Vertices 2\n*Edges\n1 2\n*Partition p\n*Vertices 2\n3\n", "values of 'p'"),
    ],
)
def test_bad_attributes_matter_only_if_they_are_wanted(content, message, read):
    assert len(read(content)[0]) == 2
    with pytest.raises(ValueError, match=message):
        read(content, attributes=True)


def test_a_file_without_attributes_says_so(read):
    assert "gives its nodes no attributes" in read("1 2\n2 3\n", attributes=True)[1]


def test_lists_and_changing_values_are_as_networkx_wrote_them(read):
    graph = nx.Graph([("a", "b")])
    graph.nodes["a"]["score"] = [(5, 0, 1), (6, 1, 2)]
    found, _ = read("\n".join(nx.generate_gexf(graph)), attributes=True)
    assert found.nodes["a"]["score"] == [(5, 0, 1), (6, 1, 2)]
    graph.nodes["a"]["score"] = ["x"]
    assert read("\n".join(nx.generate_gml(graph)), attributes=True)[0].nodes["a"]["score"] == ["x"]
