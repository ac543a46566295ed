import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbin as jb
from jaxbin.io.table import read_table

REQUIRED = {"ts": ("time", "t"), "density": ("rho",)}
OPTIONAL = {"error": ("sd",)}


def series(source):
    return read_table(source, REQUIRED, OPTIONAL, unnamed=["ts", "density", "error"])


@pytest.mark.parametrize(
    "content",
    [
        "ts,density\n0,0.25\n1500,0.125\n",
        "0 0.25\n1500 0.125",
        "0 0,25\n1500 0,125",
        "# rho t\n2.5e-1 0\n1.25E-1 1.5e3\n",
        "Run 3, May\n;\n Time (s) ;RHO;\n0;0,25;\n\n1.500;0,125;\n;;\n",
        "sep=;\nt;density;error\n0;0,25;\n1\xa0500,0;0,125;\n",
        'time,density\n"0","0,25"\n"1500","0,125"\n',
        'time,density\n0,0.25\n"1,500",0.125\n',
        "note\tdensity\tt\n\t-\t[s]\na b\t.25\t0\n\t0.125\t１５００\n",
        '"t" "density"\n"1" 0 0.25\n"2" 1500 0.125\n',
        "seed,3\nt,density\n0,0.25\nt,density\n1500,0.125\n",
    ],
)
def test_ordinary_variations(write, content):
    table = series(write(content.encode("utf-16")))
    assert table[["ts", "density"]].to_numpy().tolist() == [[0, 0.25], [1500, 0.125]]
    assert "error" not in table


@given(
    st.lists(st.tuples(*[st.floats(-1e6, 1e6)] * 2), max_size=8),
    st.sampled_from([",.", ";,", ";.", "\t,", "\t.", " ,", " ."]),
)
def test_round_trip(tmp_path_factory, rows, marks):
    frame = pd.DataFrame([(0.5, 1.125), *rows], columns=["ts", "density"])
    path = tmp_path_factory.getbasetemp() / "table"
    frame.to_csv(path, sep=marks[0], decimal=marks[1], index=False)
    for source in (path, frame, frame.set_index("ts")):
        pd.testing.assert_frame_equal(series(source), frame, check_exact=True)


def test_names_are_normalised_and_an_exact_name_beats_an_alias():
    frame = pd.DataFrame({"T": [2], "t": [1], "Density ": ["0,5"], "Run Name": ["a"]})
    table = read_table(frame, {**REQUIRED, "T": ()})
    assert table.to_dict("records") == [{"ts": 1, "density": 0.5, "T": 2, "run_name": "a"}]


def test_a_misspelt_optional_column_is_pointed_out(write):
    with pytest.warns(UserWarning, match="Is 'eror' meant"):
        series(write("t,rho,eror\n0,0.5,0.1\n"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,rho\n0,0.5\n\n1,abc\n", "line 4: column 'rho' holds 'abc'"),
        ("t,rho\n0,0.5\n1,\n", "line 3: column 'rho' is empty"),
        ("t,rho\n0,nan\n", "line 2: .* not a finite number"),
        ("t,rho\n0,1e999\n", "line 2: .* not a finite number"),
        ("t,rho\n#DIV/0!,0.5\n1,0.5\n", "line 2: .* '#DIV/0!'"),
        ("0,x\n1,0.5\n2,0.5\n", "line 1: .* 'x'"),
        ("t;rho\n1,500;1\n", "line 2: .* may be 1.5 or 1500"),
        ("t,rho\n0,0,5\n", "line 2: has 3 cells .* decimal"),
        ("t,densty\n0,0.5\n", "no column 'density'.* Is 'densty' meant"),
        ("t,rho,rho\n0,1,1\n", "2 columns for 'density'"),
        ("t,rho\n", "no rows"),
        ("1 2 3 4\n", "needs a header"),
    ],
)
def test_faults_are_located(write, content, message):
    with pytest.raises(ValueError, match=rf"net\.txt.*{message}"):
        series(write(content))


def test_a_frame_gets_the_same_checks():
    with pytest.raises(ValueError, match="row 'b': column 'rho' is empty or NaN"):
        series(pd.DataFrame({"t": [0, 1], "rho": [0.5, np.nan]}, index=["a", "b"]))
    with pytest.raises(TypeError, match="path or a DataFrame"):
        series([1, 2])


@pytest.mark.parametrize(
    "content", ["degree,count\n1,30\n4,10\n7,0\n", "P(k);k\n0,75;1\n0,25;4\n", "4 1\n1 3\n"]
)
def test_degree_tables(write, content):
    degrees = jb.read_degrees(write(content))
    assert (degrees.degrees.tolist(), degrees.probabilities.tolist()) == ([1, 4], [0.75, 0.25])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("k,n\n1,2\n1.5,2\n", "line 3: column 'k' holds '1.5'"),
        ("k,n\n1,2\n2,-2\n", "line 3: column 'n' holds '-2'"),
        ("k,n\n1,2\n1,3\n", "1 more than once"),
    ],
)
def test_bad_degree_tables(write, content, message):
    with pytest.raises(ValueError, match=rf"net\.txt.*{message}"):
        jb.read_degrees(write(content))
