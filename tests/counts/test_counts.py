"""What `Counts` and `read_counts` take, and what they refuse."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbin as jb
from jaxbin.fitting.counts.headings import meaning_of
from tests.counts.support import counts_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ZIKA = Path(__file__).parents[3] / "shared" / "cases" / "zika_girardot_2015.csv"
TS, NAN = [1, 2, 3], np.nan


def read(tmp_path, text, **options):
    (path := tmp_path / "cases.csv").write_text(text, encoding="utf-8")
    return jb.read_counts(path, **{"of": ("S", "I"), "population": 1000} | options)


@given(st.permutations(range(6)), st.sampled_from(["D", "7D"]))
def test_dates_in_any_order_start_one_interval_after_time_zero(order, step):
    dates = pd.date_range("2021-03-24", periods=6, freq=step, tz="Europe/Berlin")[list(order)]
    cases = counts_of(np.array([3, 1, 4, 1, 5, 9])[list(order)], dates)
    assert cases.ts.tolist() == [pd.Timedelta(step.rjust(2, "1")).days * i for i in range(1, 7)]
    assert cases.counts.tolist() == [3, 1, 4, 1, 5, 9]
    assert cases.dates[0] == pd.Timestamp("2021-03-24")


@given(st.lists(st.integers(0, 50), min_size=1, max_size=30))
def test_running_totals_become_their_differences(new):
    cases = counts_of(np.cumsum(new), np.arange(len(new)) + 1, cumulative=True)
    assert cases.counts.tolist() == new


def test_a_missing_total_leaves_out_both_of_its_intervals():
    cases = counts_of([2, None, 7, 8], [1, 2, 3, 4], cumulative=True)
    np.testing.assert_array_equal(cases.counts, [2, NAN, NAN, 1])


@pytest.mark.parametrize("of", [("S", "I"), "I"])
def test_counts_that_never_fall_get_a_warning_until_the_user_has_said(of):
    totals, ts = np.cumsum([1, 3, 6, 9, 12, 9, 7, 4, 2, 1, 0]), range(1, 12)
    with pytest.warns(UserWarning, match="running totals.*cumulative=True"):
        counts_of(totals, ts, of=of)
    assert counts_of(totals, ts, of=of, cumulative=False).counts.tolist() == totals.tolist()


def test_dates_without_a_row_get_a_warning():
    dates = pd.to_datetime(["2021-01-01", "2021-01-02", "2021-01-03", "2021-01-06"])
    with pytest.warns(jb.AmbiguousFileWarning, match="1 gap.*2021-01-06 covers 3 usual"):
        counts_of([1, 2, 1, 9], dates)


def test_every_spelling_of_groups_and_of_missing_counts_agrees():
    expected = [[1, 4], [NAN, 5], [3, 6]]
    columns = {"a": pd.array([1, None, 3], "Int64"), "b": [4, 5, 6]}
    for given_counts in (expected, columns, pd.DataFrame(columns)):
        np.testing.assert_array_equal(counts_of(given_counts, TS).counts, expected)
    np.testing.assert_array_equal(counts_of(pd.Series(columns["a"]), TS).counts, [1, NAN, 3])


def test_counts_survive_pickling():
    cases = counts_of([1, 2, 0], pd.date_range("2021-01-01", periods=3), dispersion=4)
    assert repr(pickle.loads(pickle.dumps(cases))) == repr(cases)


@pytest.mark.parametrize(
    ("values", "options", "error", "words"),
    [
        ([1, -2, 3], {}, ValueError, r"Row 1 \(time 2\) has the count -2"),
        ([1, -2, 3], {"ts": [3, 9, 1]}, ValueError, r"Row 1 \(time 9\)"),
        ([1, 2, 2.5], {}, ValueError, r"Row 2 \(time 3\) has the count 2.5.*whole"),
        ([1, np.inf, 2], {}, ValueError, "Row 1 .* finite"),
        ([1, "two", 3], {}, TypeError, "Row 1 of counts holds 'two'"),
        ({"a": TS, "b": [1, 0.5, 1]}, {}, ValueError, r"Row 1 \(time 2, group 'b'\)"),
        ({"a": TS, "b": [1, 2]}, {}, ValueError, r"counts\['b'\] must have shape \(3,\)"),
        ([1, 2], {}, ValueError, r"shape \(3,\)"),
        ([NAN] * 3, {}, ValueError, "Every count is missing"),
        (TS, {"ts": [1, 2, 2]}, ValueError, r"Row 2 \(time 2\) has the same time"),
        (TS, {"ts": [1, -2, 3]}, ValueError, "Row 1 of ts has time -2"),
        (TS, {"ts": [0, 1, 2]}, ValueError, "Row 0 .* add one interval"),
        (TS, {"ts": ["2021-01-01"] * 3}, TypeError, "to_datetime"),
        (TS, {"ts": pd.to_datetime(["2021-01-01", None, "2021-01-03"])}, ValueError, "Row 1 of ts"),
        ([4, 6, 5], {"cumulative": True}, ValueError, "Row 2 .* below the earlier 6"),
        (TS, {"cumulative": True, "of": "I"}, ValueError, "Name the move"),
        (TS, {"of": "I", "population": 2}, ValueError, "Row 2 .* more than population=2"),
        (TS, {"of": ("S", "E", "I")}, TypeError, "of must be a move"),
        (TS, {"of": "I", "delay": jb.Duration.fixed(1)}, ValueError, "is a state"),
        (TS, {"delay": 3}, TypeError, r"Duration.fixed\(3\)"),
        (TS, {"reported": 30}, ValueError, r"reported must be in \(0, 1\]"),
        (TS, {"reported": jb.Schedule([1], [0.1, 0.2])}, TypeError, "number or a PerGroup"),
        (TS, {"reported": jb.PerGroup([0.1, 0.2])}, ValueError, "counts by group"),
        (TS, {"dispersion": 0}, ValueError, "dispersion must be finite and above 0"),
        (TS, {"population": -1}, ValueError, "population must be"),
    ],
)
def test_bad_counts_are_refused(values, options, error, words):
    with pytest.raises(error, match=words):
        counts_of(values, **{"ts": TS} | options)


def test_replace_checks_as_the_constructor_does():
    with pytest.raises(TypeError, match="Did you mean 'reported'"):
        counts_of(TS, TS).replace(reportd=0.5)
    with pytest.raises(ValueError, match="reported must be"):
        counts_of(TS, TS).replace(reported=2)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("day,new cases\n1,4\n2,\n3,7\n", {}),
        ("day,cases\n0,4\n1,NA\n2,7\n", {}),
        ("1,4\n2,nan\n3,7\n", {}),
        ("date;total cases;New_Cases\n2021-03-03;9;7\n2021-03-02;4;\n2021-03-01;4;4\n", {}),
        ("year,week,count\n2020,53,4\n2021,1,\n2021,2,7\n", {}),
        (
            "Tag,Fälle\n1/3/21,4\n2/3/21,\n3/3/21,7\n",
            {"columns": ("Tag", "Fälle"), "dayfirst": True},
        ),
    ],
)
def test_tables_of_the_same_counts_read_alike(tmp_path, text, options):
    cases = read(tmp_path, text, **options)
    np.testing.assert_array_equal([cases.ts, cases.counts], [TS, [4, NAN, 7]])


def test_a_table_of_states_keeps_its_time_zero(tmp_path):
    assert read(tmp_path, "day,infected\n0,4\n1,7\n", of="I").ts.tolist() == [0, 1]


def test_a_heading_can_say_that_the_counts_are_totals(tmp_path):
    assert read(tmp_path, "day,Cumulative cases\n1,4\n2,6\n3,13\n").counts.tolist() == [4, 2, 7]


def test_a_long_table_gives_a_series_for_each_group():
    table = pd.DataFrame({"day": [2, 1, 1], "town": ["b", "b", "a"], "cases": [5, 4, 1]})
    cases = jb.read_counts(table, of=(0, 1), population=99, columns={"group": "town"})
    np.testing.assert_array_equal(cases.counts, [[1, 4], [NAN, 5]])
    assert "'a', 'b'" in repr(cases)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("# note\nday,cases\n1,4\n2,-1\n", "line 4: column 'cases' holds '-1', but a count is"),
        ("day,cases\n1,4\n2,1.5\n", "line 3: .* whole number"),
        ("day,cases\n1,4\n2,few\n3,1\n", "line 3: .*'few'"),
        ("day,cases\n1,4\n1,5\n", "line 3: .* as an earlier row does"),
        ("day,cases per 100000\n1,4\n2,5\n", "parts of 100,000"),
        ("day,deaths\n1,4\n2,5\n", r"no column of counts.*columns=\{'value'"),
        ("place,cases\n1,4\n2,5\n", "no column of times"),
    ],
)
def test_a_bad_table_is_refused_by_its_line(tmp_path, text, words):
    with pytest.raises(ValueError, match=words):
        read(tmp_path, text)


@pytest.mark.skipif(not ZIKA.is_file(), reason="the real cases are absent")
def test_the_days_that_a_real_table_lacks_are_reported():
    with pytest.warns(jb.AmbiguousFileWarning, match="2015-10-22 covers 3"):
        cases = jb.read_counts(ZIKA, of=("E", "I"), population=102_225)
    assert (cases.counts.size, cases.ts[-1]) == (93, 96)
    assert cases.dates[-1] == pd.Timestamp("2016-01-22")


@pytest.mark.parametrize(
    ("heading", "meaning"),
    [
        ("newCasesByDate", "new cases"),
        ("Infected (new)", "new cases"),
        ("cum_infected", "cumulative cases"),
        ("Total cases", "cumulative cases"),
        ("Fälle", "new or cumulative cases"),
        ("Active cases", None),
        ("Newcastle", None),
        ("prevalence", None),
    ],
)
def test_what_a_heading_means(heading, meaning):
    assert meaning_of(heading) == meaning


def test_one_series_of_a_stacked_table_in_the_weeks_of_the_cdc():
    rows = {"year": [2015, 2015, 2016], "week": [51, 52, 1], "cases": [4, 5, 6]}
    north = pd.DataFrame(rows).assign(region="north")
    table = pd.concat([north.assign(region="south", cases=0), north])
    given = {"of": ("S", "I"), "population": 100, "weeks": "cdc"}
    with pytest.raises(ValueError, match="pick one series with where="):
        jb.read_counts(table, **given)
    found = jb.read_counts(table, where={"region": "north"}, **given)
    assert (found.ts.tolist(), found.counts.tolist()) == ([1, 2, 3], [4, 5, 6])
