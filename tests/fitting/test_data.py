import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxbin as jb
from jaxbin.fitting.data import as_data


def read(data, quantity="density"):
    return as_data(data, jb.models.SIS(1.0), quantity, None)


def test_observations_are_sorted_by_time_and_no_error_is_zero():
    data = jb.Observations([2, 0, 1], [0.3, 0.1, 0.2], [0.03, 0, 0.02])
    assert data.ts.tolist() == [0, 1, 2]
    assert data.density.tolist() == [0.1, 0.2, 0.3]
    assert data.error.tolist() == [0.02, 0.02, 0.03]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([0, 1], [0.1]), "to match ts"),
        (([-1, 1], [0.1, 0.2]), "not negative"),
        (([], []), "non-empty"),
        (([0, 1], [0.1, np.nan]), "NaN"),
        (([0, 1], [10, 20]), "Divide counts"),
        (([0, 1], [0.1, 0.2], -1), "error must be finite"),
        (([0, 1], [0.1, 0.2], 0), "not all zero"),
        (([0, 1], [0.1, 0.2], [1, 2, 3]), "2 of them"),
        (([0, 1], [[0.1, 0.2]] * 2, 0.1), "omit error"),
    ],
)
def test_bad_observations_are_refused(arguments, words):
    with pytest.raises(ValueError, match=words):
        jb.Observations(*arguments)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("ts,density,error\n0,0.1,0.01\n1.5,0.25,0.02\n", "utf-8"),
        ("Wave 1\r\nPrevalence;Time (days);SE\r\n0,25;1,5;0,02\r\n0,1;0;0,01\r\n", "utf-16"),
        ("# no header\n0 0.1 0.01\n1.5 0.25 0.02\n", "utf-8-sig"),
    ],
)
def test_a_table_is_read_however_it_was_saved(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    data = read(tmp_path / "a.csv")
    assert [data.ts.tolist(), data.mean.tolist()] == [[0, 1.5], [0.1, 0.25]]
    assert data.error.tolist() == [0.01, 0.02]


def test_a_column_of_runs_makes_an_ensemble():
    table = pd.DataFrame({"run": [1, 1, 2, 2], "t": [1, 0, 0, 1], "density": [0.2, 0.1, 0.3, 0.4]})
    assert read(table).values.tolist() == [[0.1, 0.2], [0.3, 0.4]]
    with pytest.raises(ValueError, match="same times"):
        read(table[:3])


@pytest.fixture
def measured():
    grid = ("size", "infection")
    return xr.Dataset(
        {
            "density": (grid, [[0.1, 0.2], [0.3, 0.4]]),
            "density_error": (grid, [[0.01, 0.02], [0.03, 0.04]]),
            "status": (grid, [[0, 0], [0, 0]]),
        },
        {"size": [10, 20], "infection": [1, 2], "recovery": 0.5},
    )


def test_a_sweep_and_its_table_give_the_same_points(measured):
    for data in map(read, [measured, measured.to_dataframe()]):
        assert data.mean.tolist() == [0.1, 0.2, 0.3, 0.4]
        assert data.error.tolist() == [0.01, 0.02, 0.03, 0.04]
        assert data.settings["infection"].tolist() == [1, 2, 1, 2]
        assert data.settings["recovery"].tolist() == [0.5] * 4


def test_failed_points_are_left_out_with_a_warning(measured):
    measured.status[0, 1] = 1
    with pytest.warns(UserWarning, match="1 of data's 4 points failed"):
        assert read(measured).settings["infection"].tolist() == [1, 1, 2]


def test_data_of_the_wrong_form_are_refused(measured):
    for data, words in [
        (measured.rename(size="closure"), r"data.sel\(closure"),
        (measured.rename(size="ts"), "sweep of time series"),
        (measured.assign_coords(infection=[-1, 1]), "at least 0"),
        (measured.drop_vars("density"), "Unknown quantity"),
        (pd.DataFrame({"x": [1], "density": [0.1]}), "column of times"),
        (pd.DataFrame({"t": [1], "infection": [1], "density": [0.1]}), "both times"),
    ]:
        with pytest.raises(ValueError, match=words):
            read(data)
    with pytest.raises(TypeError, match="Observations"):
        read(np.zeros(3))
