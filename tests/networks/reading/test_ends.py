"""The rule for the columns of nodes, in files and in DataFrames."""

import ast
import re
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbin as jb


def contacts(seed):
    """Pupils meet mostly within their classes."""
    rng = np.random.default_rng(seed)
    i = rng.integers(60, size=400)
    j = np.where(rng.random(400) < 0.7, i // 20 * 20 + rng.integers(20, size=400), (i + 25) % 60)
    table = {"i": i + 100, "j": j + 100, "step": np.arange(400) // 3 * 20 + 1000}
    classes = {
        f"class {end}": np.array(["1A", "1B", "2A"])[n // 20]
        for end, n in zip("ij", (i, j), strict=True)
    }
    return pd.DataFrame(table | classes | {"w": rng.random(400)})[i != j]


def pairs(graph):
    return set(map(frozenset, graph.edges))


@settings(max_examples=25)
@given(st.integers(0, 100), st.permutations(range(6)))
def test_the_nodes_are_found_in_any_columns_and_asked_about_unless_first(
    tmp_path_factory, seed, order
):
    table, path = contacts(seed).iloc[:, order], tmp_path_factory.getbasetemp() / "contacts"
    table.to_csv(path, sep="\t", header=False, index=False)
    ends = tuple(sorted([order.index(0), order.index(1)]))
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", jb.AmbiguousFileWarning)
        if ends != (0, 1):
            with pytest.raises(ValueError, match=re.escape("(columns=(0, 1))")) as asked:
                jb.read_network(path)
            question, _, shown = str(asked.value).partition("first rows")
            assert re.search(r"columns=(\(.*?\))", question)[1] == str(ends)
            assert str(table.iloc[0, 0]) in shown
        graph = jb.read_network(path, columns=None if ends == (0, 1) else ends)
    assert pairs(graph) == pairs(nx.from_pandas_edgelist(table, "i", "j"))


LAYERED = "".join(f"{n} {n // 8} {(n + 1) % 12} {n // 8} 0.5\n" for n in range(12))


@pytest.mark.parametrize(
    ("content", "taken", "offered"),
    [
        ("900 1 11 A A\n920 2 12 A A\n940 1 13 A B\n", (0, 1), (1, 2)),  # none overlaps
        ("QA,41,NOR,701,EAS,702\nQA,41,EAS,702,SOU,703\nQB,57,SOU,703,NOR,701\n", (2, 4), (3, 5)),
        ("1 2 50 60\n2 3 60 70\n3 4 70 50\n", (0, 1), (2, 3)),  # a start and an end
        ("1 2 3\n2 3 1\n3 1 2\n1 2 3\n2 3 1\n", (0, 1), (1, 2)),  # all overlap alike
        ("1 3 2\n1 4 3\n2 5 4\n3 2 5\n", (0, 1), (1, 2)),  # a step that counts up
        ("bee,1,2\nfly,2,9\nbee,3,1\nant,4,7\n", (0, 1), (1, 2)),  # two kinds of node, and counts
        ("sex1,sex2,ring1,ring2\nF,F,1,2\nM,M,2,3\nF,M,3,1\n", None, (2, 3)),
        ("V1,V2,V3\n10,1,2\n20,2,3\n30,3,1\n", None, (1, 2)),
        ("1 1 3\n2 3 2\n3 2 4\n5 4 1\n6 1 2\n", None, (1, 2)),  # steps that look like nodes
        (LAYERED, None, (0, 2)),
    ],
)
def test_each_reading_is_offered_and_works(read, content, taken, offered):
    if taken is None:
        with pytest.raises(ValueError, match="do not look like the nodes") as asked:
            read(content)
        said = str(asked.value)
    else:
        graph, said = read(content)
        assert f"(columns={taken}), but may be" in said
        assert pairs(graph) == pairs(read(content, columns=taken)[0])
    options = [ast.literal_eval(pair) for pair in re.findall(r"columns=(\(\d, \d\))", said)]
    assert offered in options
    assert not any("may be links" in read(content, columns=pair)[1] for pair in options)


@pytest.mark.parametrize(
    "content",
    [
        "bee,rose\nfly,sage\nbee,sage\n",
        "bee,rose,0.5\nfly,sage,1.5\nbee,sage,2\n",
        "insect,plant,count\nbee,rose,1\nfly,sage,5\nbee,sage,2\n",
        "date,insect,plant\n1 May,bee,rose\n2 May,fly,sage\n3 May,bee,sage\n",
        "time1,time2,sp_a,sp_b\n1,2,bee,rose\n2,3,fly,sage\n3,1,bee,sage\n",
    ],
)
def test_nothing_is_asked_where_only_two_columns_can_be_nodes(read, content):
    graph, said = read(content)
    assert pairs(graph) == pairs(nx.Graph([("bee", "rose"), ("fly", "sage"), ("bee", "sage")]))
    assert "may be" not in said


@pytest.mark.parametrize(
    "content",
    [
        "target,start,end\nann,0.0,0.25\nben,1.5,1.75\nann,3.0,3.25\n",
        "id,x,y\n1,1.5,0.2\n2,0.7,0.9\n3,0.4,0.1\n",
        "day,share\n1,1.5\n2,0.25\n3,0.5\n",
        "share,day\n1.5,1\n0.25,2\n0.5,3\n",
    ],
)
def test_measurements_are_not_taken_for_nodes_without_a_word(read, write, content):
    doubt = "Fractions such as 1.5 were read as nodes"
    for load in (jb.read_network, jb.read_links, lambda path: jb.Links(pd.read_csv(path))):
        with warnings.catch_warnings(action="ignore"):
            warnings.simplefilter("error", jb.AmbiguousFileWarning)
            with pytest.raises(jb.AmbiguousFileWarning, match=doubt):
                load(write(content))
    assert "pass columns=(0, 1)" in read(content)[1]
    assert doubt not in read(content, columns=(0, 1))[1]


@pytest.mark.parametrize(
    "content",
    ["1.1,1.2\n1.2,2.1\n2.1,1.1\n", "source,target\nann,1.5\nben,2.5\n", "a,1.5\nb,c\nc,a\n"],
)
def test_labels_may_have_a_point(read, content):
    assert "Fractions" not in read(content, header=content.startswith("source"))[1]


def test_a_question_quotes_the_headings(read):
    said = read("lesson,Who,Whom\n7,a,b\n8,b,c\n9,c,a\n")[1]
    assert "links between 'Who' and 'Whom' (columns=(1, 2))" in said


def test_an_unnamed_column_is_not_called_weights(read):
    said = read("1 2 20\n2 3 40\n3 1 60\n")[1]
    assert "column 2" in said
    assert "ignored weights" not in said


def test_rows_without_a_partner_can_be_skipped(read):
    content = "when\tactor\trecipient\n9\t1\t2\n10\t1\t{}\n11\t2\t3\n"
    with pytest.raises(ValueError, match=r"line 3.*skip_missing=True"):
        read(content.format(""))
    assert "no node (skip_missing=True)" in read(content.format("NA"))[1]
    assert "NA" in read(content.format("NA"), skip_missing=False)[0]
    for missing in ("", "NA"):
        graph, said = read(content.format(missing), skip_missing=True)
        assert sorted(graph.edges) == [(1, 2), (2, 3)]
        assert "Skipped 1 row" in said


def test_a_frame_follows_the_same_rule():
    table = contacts(0).set_axis(["who", "whom", "step", "a", "z", "x"], axis=1)
    assert jb.Links(table) == jb.Links(table, columns=(0, 1))
    with pytest.raises(ValueError, match=r"'who' and 'whom' \(columns=\(1, 2\)\)"):
        jb.Links(table[["step", "who", "whom"]])


def as_links(frame):
    """Both ways of passing a DataFrame must agree."""
    links = jb.Links(frame)
    degrees = jb.Groups(frame, by="degree").membership
    assert degrees == dict(nx.from_pandas_edgelist(links.table).degree)
    return len(links.nodes), len(links.table)


def test_frames_as_read_csv_and_crosstab_give_them(write):
    with pytest.warns(jb.AmbiguousFileWarning, match="the number 1 and the text '1'"):
        assert as_links(pd.read_csv(write("source,target\n1,2\n2,3\n3,1\n2,ward\n"))) == (4, 4)
    assert as_links(pd.read_csv(write(",1,2,3\n1,0,1,0\n2,1,0,1\n3,0,1,0\n"), index_col=0)) == (
        3,
        2,
    )
    assert as_links(pd.crosstab(list("AABCDE"), list("xyyxxy"))) == (7, 6)
    assert as_links(pd.read_csv(write(",x,y,z\na,1,1,0\nb,0,1,1\n"), index_col=0)) == (5, 4)
    with pytest.warns(jb.AmbiguousFileWarning, match="'B' among both"):
        assert as_links(pd.crosstab(list("AB"), list("BC"))) == (3, 2)
