import io
import zipfile

import networkx as nx
import numpy as np
import openpyxl
import pytest
import xlwt
from scipy import sparse
from scipy.io import savemat

from jaxbin.core import limits

STAR = nx.to_scipy_sparse_array(nx.star_graph(3), dtype=float)
ROWS = [["Source", "Target"], ["007", "São Paulo"], ["São Paulo", 'a "b", c']]


def saved(save, *arguments, **options):
    save(stream := io.BytesIO(), *arguments, **options)
    return stream.getvalue()


def zipped(members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def edited(archive, member, old, new):
    source = zipfile.ZipFile(io.BytesIO(archive))
    members = {name: source.read(name) for name in source.namelist()}
    assert old in members[member]
    return zipped(members | {member: members[member].replace(old, new)})


def old_workbook(rows):
    sheet = (book := xlwt.Workbook()).add_sheet("a")
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    return saved(book.save)


@pytest.mark.parametrize(
    ("content", "hub"),
    [
        (saved(sparse.save_npz, STAR), 0),
        (saved(sparse.save_npz, sparse.coo_matrix(STAR)), 0),
        (saved(np.save, STAR.toarray()), 0),
        (saved(np.savez, adjacency=STAR.toarray(), ages=[1, 2, 3, 4], names=np.array([{}])), 0),
        (
            saved(
                np.savez,
                a_data=STAR.data,
                a_indices=STAR.indices,
                a_indptr=STAR.indptr,
                a_shape=[4, 4],
            ),
            0,
        ),
        (saved(savemat, {"A": STAR, "info": np.ones((4, 7))}, do_compression=True), 1),
        (saved(savemat, {"Problem": {"A": STAR.toarray(), "name": "star", "id": 7}}), 1),
    ],
    ids=range(7),
)
def test_saved_matrices(read, content, hub):
    graph, warning = read(content)
    assert (sorted(graph.edges), warning) == ([(hub, hub + n) for n in (1, 2, 3)], "")


def test_one_of_several_matrices_must_be_named(read):
    content = saved(savemat, {"A": STAR, "B": np.ones((3, 3)) - np.eye(3)})
    with pytest.raises(ValueError, match=r"'A' of shape \(4, 4\), 'B' .*variable="):
        read(content)
    assert len(read(content, variable="B")[0]) == 3


@pytest.mark.parametrize(
    "content",
    [
        workbook(a=ROWS),
        workbook(a=[[], [None, "Flights in May"], [], *([None, *row] for row in ROWS)], empty=[]),
        workbook(Other=[[1, 2]], Edges=ROWS),
        workbook(a=ROWS, source=[["made up"]], Notes=[["made", "up"]]),
        workbook(pasted=[["from;to"], ["007;São Paulo"], ['São Paulo;"a ""b"", c"']]),
        old_workbook(ROWS),
        zipped({"book.xlsx": workbook(a=ROWS)}),
    ],
    ids=range(7),
)
def test_workbooks(read, content):
    assert nx.utils.graphs_equal(read(content)[0], nx.Graph(ROWS[1:]))


def test_sheets_of_numbers_and_matrices(read):
    content = workbook(
        pairs=[[1.0, 2], [2, "3"]], matrix=[[None, *"xyz"], ["x", 0, 1], ["y", 1], ["z", 0]]
    )
    with pytest.raises(ValueError, match=r"2 sheets: \['pairs', 'matrix'\].*sheet="):
        read(content)
    assert sorted(read(content, sheet="pairs")[0].edges) == [(1, 2), (2, 3)]
    assert dict(read(content, sheet="matrix")[0].degree) == {"x": 1, "y": 1, "z": 0}


def test_a_formula_is_never_run_and_its_saved_result_is_read(read):
    content = workbook(a=[[1, 2], [2, "=1+2"]])
    with pytest.raises(ValueError, match="B2 of 'a' holds a formula with no saved result"):
        read(content)
    sheet = "xl/worksheets/sheet2.xml"
    empty = b"<v />" if b"<v />" in zipfile.ZipFile(io.BytesIO(content)).read(sheet) else b"<v></v>"
    assert sorted(read(edited(content, sheet, empty, b"<v>9</v>"))[0]) == [1, 2, 9]


@pytest.mark.parametrize(
    "content",
    [
        zipped(
            {
                "edges.csv": "# source, target\n0,1\n",
                "gprops.csv": "# a, b\n1,2\n",
                "nodes.csv": '# index, town, _pos\n0,x,"array([1, 2])"\n1,y,\n2,x,\n',
            }
        ),
        workbook(
            nodes=[["Id", "town"], [0, "x"], [1, "y"], [2, "x"]],
            edges=[["Source", "Target"], [0, 1]],
        ),
    ],
    ids=["zip", "workbook"],
)
def test_a_table_of_nodes_adds_the_isolated_ones_and_the_attributes(read, content):
    graph, _ = read(content, attributes=True)
    assert (list(graph.edges), dict(graph.nodes("town"))) == ([(0, 1)], {0: "x", 1: "y", 2: "x"})


def test_a_network_file_goes_before_a_table_of_edges(read):
    assert sorted(read(zipped({"edges.csv": "1,2\n", "a.edgelist": "3 4\n"}))[0]) == [3, 4]


class Trap:
    def __reduce__(self):
        return pytest.fail, ("A file was unpickled.",)


ZEROS = np.zeros((1500, 1500))
WILD = {"format": "csr", "shape": [2, 2], "data": [1.0], "indices": [10**9], "indptr": [0, 1, 1]}
EMPTY = {"format": "coo", "data": [1.0], "row": [0], "col": [1]}
SHEET = "xl/worksheets/sheet2.xml"


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (saved(np.savez_compressed, ZEROS), "expands to more than"),
        (saved(savemat, {"A": ZEROS}, do_compression=True), "expands to more than"),
        (edited(workbook(a=ROWS), SHEET, b"<sheetData>", b"<sheetData>" + b" " * 10**7), "expands"),
        (workbook(a=[["x" * 30_000] * 100] * 10), "expands to more than"),
        (
            edited(workbook(a=ROWS), SHEET, b'<row r="3"', b'<row r="9999999999"'),
            "expands|more rows",
        ),
        (
            edited(
                workbook(a=ROWS), SHEET, b"<worksheet", b'<!DOCTYPE a [<!ENTITY b "c">]><worksheet'
            ),
            "entities",
        ),
        (saved(np.savez, shape=[10**12] * 2, **EMPTY), "the limit for a file"),
        (saved(np.savez, **WILD), "cannot be read as a matrix"),
        (saved(np.save, np.array([Trap()])), "cannot be read as a matrix"),
        (saved(np.savez, np.array([Trap()])), "one square matrix"),
        (saved(savemat, {"A": STAR})[:-20], "cannot be read as a matrix"),
        (b"MATLAB 7.3".ljust(124) + b"\x00\x02IM" + bytes(99), "-v7"),
        (workbook(a=ROWS)[:-99], "damaged"),
        (old_workbook(ROWS)[:2000], "damaged"),
    ],
    ids=range(14),
)
def test_limits_and_damage(read, monkeypatch, content, words):
    monkeypatch.setattr(limits, "FREE_EXPANSION_BYTES", 2**20)
    with pytest.raises(ValueError, match=words):
        read(content)


@pytest.mark.parametrize(
    ("content", "option"),
    [
        ("1 2\n", "sheet"),
        ("1 2\n", "variable"),
        (workbook(a=ROWS), "encoding"),
        (saved(sparse.save_npz, STAR), "comments"),
    ],
    ids=range(4),
)
def test_an_option_that_does_not_apply_is_refused(read, content, option):
    with pytest.raises(ValueError, match=f"{option}="):
        read(content, **{option: "a"})


def test_a_table_of_nodes_keeps_its_values_apart_and_tells_of_repeats(read):
    def towns(nodes):
        content = zipped({"edges.csv": "source,target\n1,2\n2,3\n", "nodes.csv": nodes})
        graph, said = read(content, attributes=True)
        return [town for _, town in graph.nodes("town")], said

    assert towns("person,town\n1,1.1\n2,1.10\n3,7\n") == (["1.1", "1.10", "7"], "")
    assert towns("id,town\n1,1.5\n2,1.5\n3,7\n") == ([1.5, 1.5, 7], "")
    assert "lists 1 more than once" in towns("id,town\n1,A\n2,B\n3,B\n1,C\n")[1]


def test_a_sheet_is_read_as_it_shows_and_hidden_rows_are_told(read):
    sheet = (book := openpyxl.Workbook()).active
    for row in [("source", "target"), (7, 2), ("007", 3)]:
        sheet.append(row)
    sheet["A2"].number_format, sheet.row_dimensions[3].hidden = "000", True
    graph, said = read(saved(book.save))
    assert sorted(graph) == ["007", "2", "3"]
    assert "hides 1 row" in said
