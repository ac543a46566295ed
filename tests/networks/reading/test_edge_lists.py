import networkx as nx
import pytest

NAMED = [("São Paulo", "007"), ("007", "NA"), ("NA", "7"), ("7", "São Paulo")]
NUMBERED = [(1, 2), (2, 3), (3, 10), (10, 1), (10, 2)]


def lines(template, edges):
    return "".join(template.format(*edge, i=i + 1) + "\n" for i, edge in enumerate(edges))


def same(graph, edges):
    return type(graph) is nx.Graph and nx.utils.graphs_equal(graph, nx.Graph(edges))


@pytest.mark.parametrize("edges", [NAMED, NUMBERED])
@pytest.mark.parametrize(
    ("top", "template"),
    [
        ("", "{},{}"),
        ("", "{};{};;"),
        ("", "{}\t{}"),
        ("", "{} | {}"),
        ("", '"{}" "{}"'),
        ("", "'{}', '{}'"),
        ("", ' "{}" , "{}" \n'),
        ("", "{},{},1.5"),
        ("", "{};{};1,5"),
        ("", '"{}" "{}" 0,5'),
        ("", "{},{},2020-01-0{i} 12:00"),
        ("", "\"{}\"\t\"{}\" {{'weight': 2, 'kind': 'a;b'}}"),
        ("# one, two\n% three\n// four\n", "{},{}\n# a remark\n,,"),
        ("sep=;\n", "{};{}"),
        ("Source,Target\n", "{},{}"),
        ("My network, 2020\n\nfrom;to;weight\n", "{};{};0,5"),
        ("My network\n", "{},{}"),
        ("Flights from Lima to Quito\n", '"{}" "{}"'),
        ("Nodes,7\nEdges,10\nsource,target\n", "{},{}"),
        ("Id,Weight,Target,Source\n", "{i},2,{1},{0}"),
        ("Source label,Source,Target\n", "x,{},{}"),
        ("# time source target\n", '{i}00 "{}" "{}"'),
        ("source,target,length\n,,(m)\n", "{},{},2"),
        ("source,target,note\n", '{},{},"two\nlines"'),
        ("source,target,note\n", "{},{}"),
        ("who,whom,often\n", "{},{},3"),
        ("year,gene_a,gene_b\n", "2020,{},{}"),
        ("node1,node2\n", "{},{}"),
        ("My network\nid_1 id_2\n", '"{}" "{}"'),
        ("person,friend\n", "{},{}"),
        (",0,1\n", "{i},{},{}"),
        ('"V1" "V2"\n', '"{i}" "{}" "{}"'),
    ],
)
def test_ordinary_layouts(read, edges, top, template):
    assert same(read(top + lines(template, edges))[0], edges)


@pytest.mark.parametrize(
    ("top", "template"),
    [
        ("", "  {}   {}  "),
        ("", "{} {} # a remark, with a comma"),
        ("", "{},{} # a remark"),
        ("", "{} {} {{}}"),
        ("", "{} {}\t0.5"),
        ("", "{} {} 0,5"),
        ("", "{:.18e} {:.18e}"),
        ("", "{}.0,{}.0"),
        ("a b\n", "{} {}"),
        ("The friends of the class, 2020\n", "{},{}"),
        ("A title\nu v\n", "{} {}"),
        ("t i j\n", "{i} {} {}"),
    ],
)
def test_layouts_of_numbers(read, top, template):
    graph, _ = read(top + lines(template, NUMBERED))
    assert same(graph, NUMBERED)
    assert {type(node) for node in graph} == {int}


@pytest.mark.parametrize(
    "edges",
    [
        [("a", "b")],
        [(0, 1)],
        [("a", "b"), ("c", "d")],
        [("n1", "n2"), ("n3", "n4")],
        [("node1", "node2"), ("node3", "node4")],
        [("NA", "1"), ("1", "2"), ("2", "3")],
        [("ann", "1"), ("bob", "2"), ("cy", "2")],
        [("1", "01"), ("01", "1.0"), ("1.0", "+1")],
        [("1.1", "1.10"), ("1.10", "2")],
        [("1e3", "1000"), ("1000", "2")],
        [("arm", "head"), ("head", "tail"), ("tail", "arm")],
        [("C#", "Gate # 4"), ("Gate # 4", "Gate # 5"), ("50%", "C#")],
        [("(0 0)", "(0 1)"), ("(0 1)", "(1 1)")],
        [(2**70, 2**70 + 1), (-1, 2**70)],
    ],
)
def test_no_edge_is_taken_for_a_header_and_no_labels_merge(read, edges):
    assert same(read(lines("{},{}", edges))[0], edges)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(read, encoding, end):
    graph, warning = read(lines("{},{}", NAMED).replace("\n", end).encode(encoding))
    assert same(graph, NAMED)
    assert "encoding=" in warning if encoding == "cp1252" else not warning


def test_text_that_looks_the_same_is_one_label(read):
    assert same(read("Sa\u0303o\xa0Paulo,007\n" + lines("{},{}", NAMED[1:]))[0], NAMED)


def test_one_warning_says_what_was_simplified(read):
    graph, warning = read("source,target,weight\na,b,2\nb,a,1\na,b,1\nc,c,1\n")
    assert dict(graph.degree) == {"a": 1, "b": 1, "c": 0}
    assert warning.endswith(
        "dropped 1 self-loop, merged 2 duplicate edges (1 in the opposite direction), "
        "ignored weights. To keep weights, directions, layers and times, use read_links."
    )


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("Source,Target,Type\n1,2,Directed\n", "ignored directions"),
        ("% asym unweighted\n1 2\n", "ignored directions"),
        ("x,y\na,b\nb,c\n", "header=True"),
        ("3 2\n1 2\n2 3\n", "header='counts'"),
        ("Lima,Quito\nQuito,lima\n", "differ only in case"),
        ("".join(f"{i} {i + 1}\n" for i in range(20)) + "3 x\n", "because of 'x'"),
        ("a,b # why\nb,c\n", "'b # why' was read as a label"),
        ("1,a,b\n2,b,c\n", "columns=(1, 2)"),
        ("8.12346E+17,4455\n7788,4455\n", "may have merged"),
        ("# Nodes: 4 Edges: 1\n10 20\n", "2 nodes that no edge names"),
    ],
)
def test_guesses_are_told(read, content, note):
    assert note in read(content)[1]


@pytest.mark.parametrize(
    ("content", "options", "edges"),
    [
        ("0 1 1\n1 0 0\n1 0 0\n", {"format": "adjacency"}, [(0, 1), (0, 2)]),
        ("0 1 1\n1 0 0\n1 0 0\n", {"format": "edgelist"}, [(0, 1)]),
        ("a,b,c\n0,1,1\n1,0,0\n1,0,0\n", {"format": "adjacency"}, ["ab", "ac"]),
        ("0,1,2\n0,1,1\n1,0,0\n1,0,0\n", {"format": "adjacency"}, [(0, 1), (0, 2)]),
        ("a,0,1,1\nb,1,0,0\nc,1,0,0\n", {"format": "adjacency"}, ["ab", "ac"]),
        ("1,2.0\n2,3.0\n", {"labels": "integer"}, [(1, 2), (2, 3)]),
        ("1,2.0\n2,3.0\n", {"labels": "text"}, [("1", "2.0"), ("2", "3.0")]),
        ("a,b\n#c,a\n", {"comments": ""}, ["ab", ("#c", "a")]),
        ("a,b\n#c,a\n", {"comments": "#"}, ["ab"]),
        ("#a,#b\n", {"comments": ""}, [("#a", "#b")]),
        ("a:b\nb:c\n", {"delimiter": ":"}, ["ab", "bc"]),
    ],
)
def test_a_refusal_names_the_option_that_settles_it(read, content, options, edges):
    with pytest.raises(ValueError, match=f"{next(iter(options))}="):
        read(content)
    assert same(read(content, **options)[0], nx.from_edgelist(edges))


def test_overrides(read):
    assert same(read("from,to\nto,a\n", header=False)[0], [("from", "to"), ("to", "a")])
    assert same(read("x,y\nx,a\n", header=True)[0], [("x", "a")])
    assert same(read("T\nk,p,q\n1,a,b\n", columns=("P", "q"))[0], [("a", "b")])
    assert same(read("Я,Ж\n".encode("cp1251"), encoding="cp1251")[0], [("Я", "Ж")])


def test_counts_in_comments_reveal_isolated_nodes_and_two_kinds_of_node(read):
    assert sorted(read("% sym unweighted\n% 1 3 3\n1 3\n")[0]) == [1, 2, 3]
    assert sorted(read("# Nodes: 3 Edges: 1\n0 2\n2 0\n")[0]) == [0, 1, 2]
    assert same(read("% bip unweighted\n% 2 2 1\n1 1\n2 1\n")[0], [(1, 3), (2, 3)])


@pytest.mark.parametrize(
    ("content", "options", "error", "message"),
    [
        ("1 2", {"format": "pajec"}, ValueError, "Did you mean 'pajek'"),
        ("1 2", {"labels": "txt"}, ValueError, "Did you mean 'text'"),
        ("1 2", {"encoding": "utf-9"}, ValueError, "Unknown encoding"),
        ("1 2", {"delimiter": "tab"}, ValueError, "one character"),
        ("1 2", {"header": "no"}, TypeError, "True or False"),
        ("1 2", {"columns": "ab"}, TypeError, "two names"),
        ("1 2", {"columns": (0, 2)}, ValueError, "from 0 to 1"),
        ("1 2", {"columns": (1, 1)}, ValueError, "different"),
        ("1 a", {"labels": "integer"}, ValueError, "line 1: 'a' is not a whole number"),
        ("left,right\n1,2", {"columns": ("left", "rigt")}, ValueError, "Did you mean 'right'"),
        ("graph [ node [ id 1 ] ]", {"header": True}, ValueError, "does not apply"),
    ],
)
def test_bad_options(read, content, options, error, message):
    with pytest.raises(error, match=message):
        read(content, **options)
