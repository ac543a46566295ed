import contextlib
import gzip
import io
import tracemalloc
import warnings
import zipfile

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbin as jb
from jaxbin.core import limits

BANNER = "%%MatrixMarket matrix coordinate pattern symmetric\n"
CLOSED = {
    "gml": 'graph [\nnode [ id 1 label "a" ]\nnode [ id 2 ]\nedge [ source 1 target 2 ]\n]',
    "graphml": '<graphml><graph><node id="a"/><edge source="a" target="a"/></graph></graphml>',
    "gexf": '<gexf><graph><nodes count="1"><node id="a"/></nodes></graph></gexf>',
    "json": '{"nodes":[{"id":1},{"id":2}],"links":[{"source":1,"target":2,"value":3}]}',
    "mtx": BANNER + "3 3 2\n2 1\n3 1",
}
OPEN = [
    '*Vertices 3\n1 "a b"\n*Edges\n1 2 0.5\n*Matrix\n0 1 0\n1 0 0\n0 0 0\n',
    'Title\nsource,target,w\n"a b",c,1\nc,d,2\n',
    "% bip x\n% 2 2 1\n1 1\n2 1\n",
    ",a,b\na,0,1\nb,1,0\n",
]


def archive(*names):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as file:
        for name in names:
            file.writestr(name, "1 2\n")
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("# nothing\n", "only comments"),
        ("source,target\n", "no edges"),
        ("1 2\n2 3\n3", "line 3: an edge needs two nodes"),
        ("a,b\n,c\nc,d\n", "line 2: an edge needs two nodes"),
        ("a b\nNew York a\nb c\nc d\n", "line 2: has 3 cells"),
        ("1 2 3 4\n2 3\n3 4\n4 1\n", "line 1: has 4 cells"),
        ('a,b\n"c,d\n"e","f"\n', "line 2: a quote is not closed"),
        ("a,b\nb,#N/A\n", "line 2: '#N/A' is a spreadsheet's error"),
        ("1 2\n\0\0\0 3\n", "line 2: holds a NUL"),
        ("1 2\n2 3\n".encode("utf-16")[:-1], "line 2: is not valid utf-16"),
        ("# Nodes: 3 Edges: 3\n1 2\n2 3\n", "line 1: declares 3 edges, but the file holds 2"),
        ("% sym x\n% 1 3 3\n1 2\n2 3\n", "line 2: declares 1 edges, but the file holds 2"),
        (BANNER + "3 3 1\n2 1\n3 1\n", "line 2: declares 1 entries"),
        (BANNER + "3 3 2\n2 1\n\n4 1\n", "line 5: Row index out of bounds"),
        (BANNER + "3 3 2\n2 1\n3 1x\n", "line 4: '3 1x' is not an entry"),
        (BANNER + "3 4 1\n2 1\n", "line 2: .* must be square"),
        ("*Vertices 2\n*Edges\n1 3\n", "line 3: '3' is not one of the vertices"),
        ("*Vertices 2\n*Edges 2\n1 2\n", "line 2: declares 2 edges"),
        ('*Vertices 3\n1 "a"\n', "line 1: declares 3 vertices"),
        ('*Vertices 12\n12 "a\n', "line 2: a quote is not closed"),
        ("*Vertices 2\n*Matrix\n0 1\n1\n", "line 2: declares 4 matrix entries"),
        ("graph [\nnode [ id 1 ]\nnode [ id 1 ] ]", "line 3: node '1' is declared twice"),
        ("graph [ node [ id 1 ]\nedge [ source 1 target 2 ] ]", "line 2: .* '2', which is not"),
        (",a,b,c\na,0,1,0\nb,1,0,0\n", "line 1: declares 3 nodes"),
        (",a,b,c\na,0,1,0\nb,1,0,0\nd,0,0,0\n", "line 4: row 'd' does not fit"),
        ("graph [ ]", "has 0 nodes"),
        ("<graphml><graph/>\n<graph/></graphml>", "line 2: a second graph"),
        ("<graphml><graph><hyperedge/></graph></graphml>", "hyperedge"),
        ('<gexf><graph>\n<edges count="1"/></graph></gexf>', "line 2: declares 1 edges"),
        ("<!DOCTYPE html><html>", "web page"),
        ('{"people": []}', "not node-link JSON"),
        ('{"nodes": [{"id": 1}],\n"links": [', "line 2: the JSON is damaged"),
        ('{"nodes": [{"id": "a"}], "links": [{"source": "a", "target": "b"}]}', "not declared"),
        ("#ACTORS\na\nb\n\n#EDGES\na,b,work\n", "multinet"),
        ('*Vertices 2\n*Events\nTI 1\nAV 1 "a"\n', "line 2: holds Pajek's time events"),
        ("c a graph\np edge 2 1\ne 1 2\n", "DIMACS"),
        ("<NUMBER OF LINKS> 2\n1 2 5 ;\n", "line 1: declares 2 links"),
        ("target,weight,date\nash,2,2022-05-01\nelm,3,2022-05-02\n", "needs two columns of nodes"),
        ("digraph G {\na -> b\n}", "DOT"),
        (archive("a.csv").replace(b"1 2\n", b""), "damaged"),
        (archive("a.csv", "b.csv"), "one data file, but holds 2"),
        (archive("[Content_Types].xml", "xl/workbook.xml"), "Save it as CSV"),
    ],
    ids=lambda value: repr(value)[:30] if isinstance(value, str) else "bytes",
)
def test_damage_is_named(read, content, message):
    with pytest.raises(ValueError, match=rf"net\.txt.*{message}"):
        read(content)


@pytest.mark.parametrize("kind", CLOSED)
def test_every_cut_is_noticed(read, kind):
    content = CLOSED[kind]
    assert len(read(content, f"net.{kind}")[0]) > 0
    for end in range(len(content)):
        with pytest.raises(ValueError, match=f"net.{kind}"):
            read(content[:end], f"net.{kind}")


@settings(max_examples=300)
@given(
    content=st.sampled_from([*CLOSED.values(), *OPEN]),
    start=st.integers(0, 80),
    length=st.integers(0, 6),
    patch=st.text('01 \n\t,;"[]<>*#%-.aé', max_size=3),
)
def test_any_edit_gives_a_graph_or_names_the_file(tmp_path_factory, content, start, length, patch):
    path = tmp_path_factory.getbasetemp() / "edited"
    start %= len(content)
    path.write_bytes((content[:start] + patch + content[start + length :]).encode())
    outcome = None
    with warnings.catch_warnings(action="ignore"):
        try:
            assert set(jb.read_network(path)) == set(jb.read_links(path).nodes) != set()
        except ValueError as error:
            outcome = str(error)
    assert outcome is None or outcome.startswith(str(path))


@contextlib.contextmanager
def memory_below(size):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < size
    finally:
        tracemalloc.stop()


HUGE = 10**12


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"{BANNER}{HUGE} {HUGE} 1\n2 1\n", "limit"),
        (f"{BANNER}3 3 {HUGE}\n2 1\n", "declares"),
        ("%%MatrixMarket matrix array real general\n1000000 1000000\n1\n", "declares"),
        (f"*Vertices {HUGE}\n*Edges\n1 2\n", "limit"),
        (f"# Nodes: {HUGE} Edges: 1\n1 2\n", "limit"),
        (f'<gexf><graph><nodes count="{HUGE}">', "limit"),
        ('<!DOCTYPE g [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><graphml>&b;</graphml>', "entities"),
        ("<graphml>" + "<a>" * 10_000, "nested more than 100"),
        ("graph [" + " a [" * 10_000, "nested more than 100"),
        ('{"links": ' + "[" * 10_000, "nested more than 100"),
        (gzip.compress(gzip.compress(gzip.compress(gzip.compress(b"1 2")))), "packed more than 3"),
    ],
    ids=range(11),
)
@pytest.mark.parametrize("reader", ["read_network", "read_links"])
def test_limits_refuse_before_memory_is_taken(write, reader, content, message):
    getattr(jb, reader)(write("1 2"))  # Imports take memory too.
    with memory_below(2**24), pytest.raises(ValueError, match=message):
        getattr(jb, reader)(write(content))


def test_a_compression_bomb_is_not_expanded(read):
    bomb = gzip.compress(gzip.compress(b"1 2\n" * 2**20) * 1000)
    with memory_below(2 * limits.FREE_EXPANSION_BYTES), pytest.raises(ValueError, match="expands"):
        read(bomb)


def test_the_limit_on_size_holds_before_and_after_unpacking(write, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 100)
    for content in (b"1 2\n" * 100, gzip.compress(b"1 2\n" * 100), CLOSED["json"] + " " * 100):
        for reader in (jb.read_network, jb.read_links):
            with pytest.raises(ValueError, match="limit for a file"):
                reader(write(content))
