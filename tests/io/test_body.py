"""pandas reads the plain blocks of a file and `Rows` the others, so the two must agree."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxbin.io import body
from jaxbin.io.rows import Header, Rows
from jaxbin.io.text import Text

CELLS = [
    "7",
    "-3",
    "0",
    "12",
    "007",
    "+7",
    "-0",
    "1.5",
    "1e3",
    "7.0",
    "a",
    "é",
    "NA",
    "True",
    "inf",
]
CELLS += [
    " 7",
    "7 ",
    '"7"',
    '"07"',
    '"a b"',
    '"a\nb"',
    "",
    "08:15",
    "1,5",
    "#x",
    "9" * 20,
    "a\xa0b",
]
USUAL = st.sampled_from(CELLS[:4])
ROWS = st.lists(
    st.lists(USUAL, min_size=3, max_size=3)
    | st.tuples(*[USUAL | st.sampled_from(CELLS)] * 3)
    | st.lists(USUAL, max_size=4),
    min_size=1,
    max_size=6,
)


@settings(max_examples=150)
@given(ROWS, st.sampled_from(",;\t "), st.sampled_from([1, 12, 1000]), st.sampled_from(["", "\n"]))
def test_cells_are_as_written_wherever_the_blocks_end(table, delimiter, block, end):
    content = "i j k\n" + "\n".join(map(delimiter.join, table)) + end
    rows = Rows(Text(Path("file"), "", content), delimiter)
    expected = {line: cells for line, cells in rows if line > 1}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(body, "_BLOCK", block)
        found = body.read_body(rows, Header(list("ijk"), 2), 3, spelt=range(3))
    assert found.lines.tolist() == list(expected)
    cells = np.column_stack(list(map(body.as_text, found.columns))).tolist()
    assert cells == [[*row, "", "", ""][:3] for row in expected.values()]
    uneven = [
        row for row in expected.items() if len(row[1]) > 3 or (delimiter == " " and len(row[1]) < 3)
    ]
    assert found.uneven == uneven


def test_a_plain_file_is_not_read_row_by_row(monkeypatch):
    monkeypatch.setattr(Rows, "split", lambda *_: pytest.fail("A row was split in Python."))
    content = '# note\nwhen,who,n,x\n2021-01-01 08:05,"Ada L",0,-0.25\n2021-01-02 09:00,Bo,10,0.1\n'
    rows = Rows(Text(Path("file"), "", content))
    found = body.read_body(rows, Header(["when", "who", "n", "x"], 3), 4)
    assert [c.tolist() for c in found.columns[1:]] == [["Ada L", "Bo"], [0, 10], [-0.25, 0.1]]
