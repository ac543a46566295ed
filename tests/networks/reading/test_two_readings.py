import re
import warnings

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbin as jb

RING = [(n, (n + 1) % 7) for n in range(7)]


def edges(graph):
    return {frozenset(edge) for edge in graph.edges}


def read_with_doubts(path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        graph = jb.read_network(path, **options)
    return graph, [str(w.message) for w in caught if w.category is jb.AmbiguousFileWarning]


@pytest.mark.parametrize(
    ("content", "option", "nodes", "pairs"),
    [
        (
            "".join(f"{3 * u + 1} {u} {v + 10}\n" for u, v in RING),
            "columns=(1, 2)",
            14,
            [(u, v + 10) for u, v in RING],
        ),
        ("0,1\n7,8\n8,9\n9,7\n", "header=True", 3, [(7, 8), (8, 9), (9, 7)]),
        ("0,1\n0,1\n1,2\n2,3\n", "header=True", 4, [(0, 1), (1, 2), (2, 3)]),
        ("9 3\n0 1\n1 2\n2 3\n", "header='counts'", 9, [(0, 1), (1, 2), (2, 3)]),
        ("3 9\n1 2\n2 4\n4 5\n", "header='counts'", 9, [(1, 2), (2, 4), (4, 5)]),
        (
            "".join(f"{n} {(n + 1) % 7} {(n - 1) % 7}\n" for n in range(7)),
            "format='adjlist'",
            7,
            RING,
        ),
        ('who,knows\na,"b;c"\nb,"a;c"\nc,a\n', "format='adjlist'", 3, ["ab", "ac", "bc"]),
        ('id,friends\n1,"[2, 3]"\n2,[1]\n3,[1]\n', "format='adjlist'", 3, [(1, 2), (1, 3)]),
        (
            "pupil;choice 1;choice 2\na;x;y\nb;x;y\nc;y;x\n",
            "format='adjlist'",
            5,
            ["ax", "ay", "bx", "by", "cx", "cy"],
        ),
        (
            "Jo Ek red\nJo Ek blue\nAl Ro red\n",
            "delimiter='last space'",
            4,
            [("Jo Ek", "red"), ("Jo Ek", "blue"), ("Al Ro", "red")],
        ),
        (
            "plant,x,y,z\na,5,0,2\nb,0,7,0\nc,0,0,9\nd,0,4,0\n",
            "format='two-mode'",
            7,
            ["ax", "az", "by", "cz", "dy"],
        ),
        ("a b 1\na c 0\nb c 1\n", "zero_edges=False", 3, ["ab", "bc"]),
    ],
)
def test_the_other_reading_is_named_with_the_option_that_gives_it(
    write, content, option, nodes, pairs
):
    path = write(content)
    (doubt,) = (d for d in read_with_doubts(path)[1] if option in d)
    taken = re.search(r"\((\w+=.*?)\), but may be", doubt)[1]
    graph, doubts = read_with_doubts(path, **eval(f"dict({option})"))
    assert (len(graph), edges(graph), doubts) == (nodes, set(map(frozenset, pairs)), [])
    assert doubt not in read_with_doubts(path, **eval(f"dict({taken})"))[1]


@given(st.integers(0, 10**6), st.sampled_from(["{u} {v}", "{u},{v},{w}", "{u}\t{v}\t1\t{t}"]))
def test_ordinary_files_raise_no_doubt(tmp_path_factory, seed, row):
    rng, graph = np.random.default_rng(seed), nx.gnm_random_graph(60, 200, seed=seed)
    rows = [row.format(u=u, v=v, w=rng.integers(1, 9), t=rng.integers(1e9)) for u, v in graph.edges]
    path = tmp_path_factory.mktemp("files") / "net.txt"
    path.write_text("\n".join(rows))
    found, doubts = read_with_doubts(path)
    assert (edges(found), doubts) == (edges(graph), [])


def test_other_columns_are_seen_in_a_long_file_that_is_sorted_by_time(write):
    rng = np.random.default_rng(0)
    rows = (f"{n // 150},{rng.integers(200)},{rng.integers(200)},7" for n in range(30_000))
    assert "columns=(1, 2)" in read_with_doubts(write("\n".join(rows)))[1][0]


@pytest.mark.parametrize(
    ("content", "name", "nodes", "pairs"),
    [
        ("# step;id_1;id_2\n5;1;2\n6;2;3\n", "a.csv", 3, [(1, 2), (2, 3)]),
        ("from,to,count\n1,2,0\n1,3,2\n2,3,0.0\n", "a.csv", 3, [(1, 3)]),
        ("from,to,rating\n1,2,0\n1,3,2\n2,3,1\n", "a.csv", 3, [(1, 2), (1, 3), (2, 3)]),
        ("% sym dynamic\n2 1 -1 9\n1 2 1 5\n2 3 1 1\n2 3 -1 2\n3 2 1 3\n", "out.a", 3, [(2, 3)]),
        ("% sym dynamic\n1 2 +1 10\n1 2 +1 11\n1 2 -1 12\n", "out.a", 2, [(1, 2)]),
        (",a,b,c\na,False,True,False\nb,True,False,False\nc,FALSE,FALSE,FALSE\n", "a", 3, ["ab"]),
        ("% asym dynamic\n1 2 +1\n2 1 +1\n1 2 -1\n", "out.a", 2, [(1, 2)]),
        ("('a', 'b')\n('b', 'c'),\n", "a.txt", 3, ["ab", "bc"]),
        ("[(1, 2, {'weight': 3}), (2, 3, {})]", "a.txt", 3, [(1, 2), (2, 3)]),
        (
            "((0, 0), (0, 1))\n((0, 1), (1, 1))\n",
            "a.txt",
            3,
            [("(0, 0)", "(0, 1)"), ("(0, 1)", "(1, 1)")],
        ),
        ("(5, 0) (5, 1) {'weight': 2}\n", "a.txt", 2, [("(5, 0)", "(5, 1)")]),
        ("# a comment\na b c\nb\nc\nd\n", "a.adjlist", 4, ["ab", "ac"]),
        ("1: 2, 3\n2: 1\n4:\n", "a.adjlist", 4, [(1, 2), (1, 3)]),
        ("1,2,x\n2,3,x,y,z\n3,4,x\n4,5,y\n", "a.csv", 5, [(1, 2), (2, 3), (3, 4), (4, 5)]),
        ("*Vertices 3\n*Notes\nfree text\n*Arcslist\n2 -1 -3\n", "a.net", 3, [(1, 2), (2, 3)]),
        (
            "%%MatrixMarket matrix array real general\n2 2\n+0.0d0\n1.5D-03\n+1.D0\n0\n",
            "a",
            2,
            [(1, 2)],
        ),
        ("graph [ node [ id 1 ] node [ ] node [ ] ]", "a.gml", 3, []),
    ],
)
def test_files_with_one_reading(read, content, name, nodes, pairs):
    graph, _ = read(content, name)
    assert (len(graph), edges(graph)) == (nodes, set(map(frozenset, pairs)))


def test_refusals_name_the_options_that_work(read):
    spaced, uneven = "Jo Ek Al Ro {}\nAl Ro Ed Li {}\n", "1 2 3 4 5\n2 3\n3 4\n4 5\n"
    with pytest.raises(ValueError, match="middle space"):
        read(spaced)
    assert set(read(spaced, delimiter="middle space")[0]) == {"Jo Ek", "Al Ro", "Ed Li"}
    with pytest.raises(ValueError, match=r"columns=\(0, 1\).*format='adjlist'"):
        read(uneven)
    assert read(uneven, format="adjlist")[0].size() == 7
    assert read(uneven, columns=(0, 1))[0].size() == 4
    with pytest.raises(ValueError, match=r"line 21.*Quote labels"):
        read("Lima,Quito\n" * 20 + "Washington, DC,Lima\n", columns=(0, 1))
    with pytest.raises(ValueError, match=r"\*egdes is not a section"):
        read("*Vertices 2\n*Egdes\n1 2\n")
    with pytest.raises(ValueError, match="needs a column of weights"):
        read("1 2\n2 3\n", zero_edges=False)


def test_partitions_of_one_name_are_all_kept(read):
    content = "*Vertices 2\n*Edges\n1 2\n" + "*Partition\n*Vertices 2\n1\n2\n" * 2
    assert read(content, attributes=True)[0].nodes[2] == {"partition": 2, "partition'": 2}
