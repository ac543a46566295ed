import datetime
import warnings

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from hypothesis import given
from hypothesis import strategies as st

import jaxbin as jb
from jaxbin.fitting.data import as_data
from jaxbin.fitting.tables import TableOptions

SHARES = [0.002, 0.005, 0.012]
DATES = pd.to_datetime(["2020-12-30", "2020-12-31", "2021-01-02"])


def read(data, size=None, groups=None, **options):
    return as_data(data, jb.models.SIS(1.0), "density", size, groups, TableOptions(**options))


@pytest.fixture
def table(tmp_path):
    def table(content, **options):
        (tmp_path / "cases.csv").write_text(content.replace("|", "\n"), encoding="utf-8")
        return read(tmp_path / "cases.csv", **options)

    return table


def with_values(header, *rows):
    return "|".join([f"{header};prevalence", *map("{};{}".format, rows, SHARES)])


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%d/%m/%y", "%m/%d/%Y", "%m-%d-%Y"),
        *("%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%a, %d %b %Y", "%d/%m/%Y 08:00"),
        *("%Y-%m-%dT12:00:00+01:00", "%Y-%m-%d 00:00:00"),
    ],
)
def test_dates_count_in_days_from_the_first(table, spelling):
    data = table(with_values("Date", *DATES.strftime(spelling)))
    assert (data.ts.tolist(), data.mean.tolist()) == ([0, 1, 3], SHARES)


@pytest.mark.filterwarnings("ignore:.*repeats a time")
@given(
    st.lists(st.dates(datetime.date(1975, 1, 1), datetime.date(2060, 1, 1)), min_size=1),
    st.booleans(),
)
def test_a_date_is_read_rightly_or_not_at_all(dates, dayfirst):
    cells = [
        f"{d.day}/{d.month}/{d.year}" if dayfirst else f"{d.month}/{d.day}/{d.year}" for d in dates
    ]
    frame, days = (
        pd.DataFrame({"date": cells, "density": 0.1}),
        sorted((d - min(dates)).days for d in dates),
    )
    assert read(frame, dayfirst=dayfirst).ts.tolist() == days
    if max(d.day for d in dates) > 12 or all(d.day == d.month for d in dates):
        assert read(frame).ts.tolist() == days
    else:
        with pytest.raises(ValueError, match="day and month could be either way round"):
            read(frame)


@pytest.mark.parametrize(
    ("header", "rows", "ts"),
    [
        ("Year;Month;Day", ["2020;12;30", "2020;12;31", "2021;1;2"], [0, 1, 3]),
        ("day;month;year", ["30;Dec;20", "31;Dec;20", "2;January;21"], [0, 1, 3]),
        ("date;day", ["2020-12-30;30", "2020-12-31;31", "2021-01-02;2"], [0, 1, 3]),
        ("date;day", ["2020-12-30;Wed", "2020-12-31;Thu", "2021-01-02;Sat"], [0, 1, 3]),
        ("date;day", ["2020-12-30;5", "2020-12-31;6", "2021-01-02;8"], [5, 6, 8]),
        ("month;day", ["1;0", "1;20", "2;40"], [0, 20, 40]),
        ("date;time", ["2021-01-01;00:00", "2021-01-01;12:00", "2021-01-02;6:00"], [0, 0.5, 1.25]),
        ("date", [44195, 44196, 44198], [0, 1, 3]),
        ("timestamp", [1609286400, 1609372800, 1609545600], [0, 1, 3]),
        ("month", ["2021-01", "2021-02", "2021-03"], [0, 31, 59]),
        ("year", [2001, 2002, 2004], [0, 1, 3]),
        ("week", [2, 3, 5], [2, 3, 5]),
        ("week", ["2020-W52", "2020-W53", "2021-W02"], [0, 1, 3]),
        ("week", [202052, 202053, 202102], [0, 1, 3]),
        ("year;week", ["2020;52", "2020;53", "2021;2"], [0, 1, 3]),
        ("timestamp", [n * 86_400 * 10**9 for n in (18_000, 18_001, 18_003)], [0, 1, 3]),
        ("timestamp", [n * 86_400 * 10**6 for n in (18_000, 18_001, 18_003)], [0, 1, 3]),
        ("date", [202011, 202012, 202101], [0, 30, 61]),
        ("date", ["Nov-19", "Dec-19", "Feb-20"], [0, 30, 92]),
        ("date", [f"2021-03-{d} 00:00+0{h}:00" for d, h in [(27, 1), (28, 1), (29, 2)]], [0, 1, 2]),
        ("t", [2001, 2002, 2004], [2001, 2002, 2004]),
    ],
)
def test_other_forms_of_time(table, header, rows, ts):
    assert table(with_values(header, *rows)).ts.tolist() == ts


@pytest.mark.parametrize(
    ("header", "rows", "words"),
    [
        ("date", ["21-01-28", "21-01-29", "21-01-30"], "year may be first or last"),
        ("date", ["28 Jan", "29 Jan", "30 Jan"], "line 2.*needs its year"),
        ("date", ["Jan-28", "Jan-29", "Jan-30"], "needs its year"),
        ("date", ["2021-01-28", "2021-13-01", "2021-01-30"], "line 3.*'2021-13-01'"),
        ("date", ["13/01/2021", "14/01/2021", "01/15/2021"], "line 4.*like the others"),
        ("date", ["2021-01-28", "", "2021-01-30"], "line 3.*is empty"),
        ("date", ["2021-11-01", "2021-12-01", "13/01/2021"], "may have exchanged"),
        ("month;day", ["2;27", "2;28", "3;1"], "no year"),
        ("year;month;day", ["2021;2;27", "2021;2;28", "2021;2;29"], "line 4.*makes no date"),
        ("year;month;day", ["2021;1;31", "2021;2;1", "2021;2;77"], "line 4.*makes no date"),
        ("year;week", ["2021;51", "2021;52", "2021;53"], "no ISO week"),
        ("Tag", [0, 1, 2], r"columns=\{'time'"),
    ],
)
def test_unclear_times_name_the_cause(table, header, rows, words):
    with pytest.raises(ValueError, match=words):
        table(with_values(header, *rows))


def test_a_total_is_left_out_and_a_month_may_stand_before_a_comma(table):
    data = table("date,infected|30 Jan 2021,200|1 Feb 2021,500|Total,700", size=1000)
    assert (data.ts.tolist(), data.mean.tolist()) == ([0, 2], [0.2, 0.5])


def test_a_calendar_that_starts_again_is_pointed_out(table):
    with pytest.warns(jb.AmbiguousFileWarning, match="starts again after 52"):
        table(with_values("week", 51, 52, 1))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("day,Prevalence [%],se|0,0.2,0.1|1,0.5,0.1|2,1.2,0.1", {}),
        ("day,infected_pct,se (%)|0,0.2,0.1|1,0.5,0.1|2,1.2,0.1", {}),
        ("day;prevalence;se|0;0,2 %;0,1 %|1;0,5 %;0,1 %|2;1,2 %;0,1 %", {}),
        ("day,prevalence,se|(d),(%),(%)|0,0.2,0.1|1,0.5,0.1|2,1.2,0.1", {}),
        ("day se(%) prevalence %|0 0.1 0.2|1 0.1 0.5|2 0.1 1.2", {}),
        ("# day prevalence (%) se|0 0.2 0.1|1 0.5 0.1|2 1.2 0.1", {}),
        ('day,"prevalence (per 100,000)",se|0,200,100|1,500,100|2,1200,100', {}),
        ("day,infected per 1k,se|0,2,1|1,5,1|2,12,1", {}),
        ("day,infected,se|0,0.2,0.1|1,0.5,0.1|2,1.2,0.1", {"unit": "percent"}),
        ("day,infected,se|0,2,1|1,5,1|2,12,1", {"size": 1000}),
        (
            "Tag,Fälle,±,density|0,2,1,9|1,5,1,9|2,12,1,9",
            {"size": 1000, "columns": ("Tag", "fälle", "±")},
        ),
        (
            "Tag,krank (%),se|0,0.2,0.1|1,0.5,0.1|2,1.2,0.1",
            {"columns": {"time": "Tag", "value": "krank"}},
        ),
    ],
)
def test_percentages_counts_and_names_of_ones_own(table, content, options):
    data = table(content, **options)
    np.testing.assert_allclose([data.ts, data.mean, data.error], [[0, 1, 2], SHARES, [0.001] * 3])


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("day,infected|0,2|1,5", {}, "size= and unit='count'"),
        ("day,infected|0,2.5|1,5.1", {"size": 1000}, "unit='percent'"),
        ("day,infected|0,2|1,500", {"size": 100}, "more nodes than size=100"),
        ("day,infected|0,2%|1,5", {}, "no % sign"),
        ("day,infected (%)|0,2|1,5", {"unit": "count", "size": 9}, "parts of 100"),
        ("day,infected,error (%)|0,0.2,5|1,0.5,5", {}, "another unit"),
        ("day,krank|0,0.2", {}, r"columns=\{'density'"),
        ("day,krank|0,0.2", {"columns": ("day", "krnak")}, "Did you mean 'krank'"),
    ],
)
def test_unclear_values_name_the_cause(table, content, options, words):
    with pytest.raises(ValueError, match=words):
        table(content, **options)


def test_counts_by_group_are_among_the_nodes_of_the_group():
    groups = jb.Groups(nx.path_graph(10), by={n: "ab"[n > 1] for n in range(10)})
    frame = pd.DataFrame({"day": 0, "group": ["a", "b"], "infected": [10, 20]})
    assert read(frame, 100, groups).mean.tolist() == [0.5, 0.25]


def test_a_date_beside_a_parameter_is_not_a_time():
    data = read(pd.DataFrame({"date": DATES, "infection": [1, 2, 3], "density": SHARES}))
    assert data.ts is None


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"density": SHARES}, DATES),
        pd.DataFrame({"density": SHARES}, DATES.to_period("D")),
        pd.DataFrame({"day": DATES.date, "density": pd.array(SHARES, "Float64")}),
        pd.DataFrame({"time": DATES - DATES[0], "density": SHARES}),
    ],
    ids=range(4),
)
def test_a_frame_keeps_its_own_types(frame):
    assert (read(frame).ts.tolist(), read(frame).mean.tolist()) == ([0, 1, 3], SHARES)


@pytest.mark.parametrize("dates", [DATES, DATES.to_numpy(), list(DATES.date), pd.Series(DATES)])
def test_observations_take_dates(dates):
    assert jb.Observations(dates, SHARES).ts.tolist() == [0, 1, 3]


def test_a_fit_to_a_workbook_with_dates_and_cells_shown_as_percentages(tmp_path):
    days = np.arange(12)
    curve = 1 / (1 + 99 * np.exp(-0.4 * days))
    book = openpyxl.Workbook()
    book.active.append(["day", "forecast"])
    sheet = book.create_sheet("Survey")
    sheet.append(["Weekly survey"])
    sheet.append(["When", "Ill (%)"])
    for day, share in zip(days.tolist(), curve.tolist(), strict=True):
        sheet.append([datetime.date(2021, 2, 1) + datetime.timedelta(day), share])
        sheet.cell(sheet.max_row, 2).number_format = "0.0%"
    book.save(tmp_path / "survey.xlsx")
    problem = (jb.models.SI(0.05), jb.Degrees.regular(4))
    options = {"free": "infection", "initial": 0.01, "closure": "mf", "columns": ("When", "Ill")}
    found = jb.fit(*problem, tmp_path / "survey.xlsx", sheet="Survey", **options)
    assert found.values["infection"] == pytest.approx(0.1, rel=1e-5)
    with pytest.raises(ValueError, match="columns= applies only where data is a table"):
        jb.fit(*problem, jb.Observations(days, curve), **options)


STACKED = "Day,Region,prevalence|0,north,0.1|1,north,0.2|0,south,0.3|1,south,0.4"


def test_stacked_series_are_asked_about_and_each_answer_works(table):
    asked = r"'Day' repeats.*'north', 'south'.*where=\{'Region': 'north'\}.*'run': 'Region'"
    with pytest.warns(jb.AmbiguousFileWarning, match=asked):
        table(STACKED)
    with pytest.warns(jb.AmbiguousFileWarning, match="number them in a column run"):
        table("day,prevalence|0,0.1|1,0.2|0,0.3")
    with warnings.catch_warnings(action="error"):
        assert table(STACKED, where={"region": "south"}).values.tolist() == [[0.3, 0.4]]
        assert table(STACKED, where={"Day": 1, "Region": ["north"]}).values.tolist() == [[0.2]]
        assert table(STACKED, columns={"run": "Region"}).values.tolist() == [[0.1, 0.2], [0.3, 0.4]]


def test_shares_above_one_are_asked_about(table):
    content = "day,Rate|0,0.2|1,1.3"
    with pytest.warns(jb.AmbiguousFileWarning, match="'Rate' reaches 1.3.*unit='percent'"):
        table(content, columns=("day", "Rate"))
    with warnings.catch_warnings(action="error"):
        assert table(content, columns=("day", "Rate"), unit="share").mean.tolist() == [0.2, 1.3]


def test_rows_without_a_value_can_be_skipped(table):
    content = "day,prevalence,other|0,0.1,|1,,5|2,NA,5|3,0.4,"
    assert table(content, skip_missing=True).ts.tolist() == [0, 3]
    frame = pd.DataFrame({"day": [0, 1, 2], "density": [0.1, np.nan, 0.3]}, list("abc"))
    assert read(frame, skip_missing=True).mean.tolist() == [0.1, 0.3]


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("day,prevalence|0,0.1|1,", {}, "line 3.*skip_missing=True"),
        ("Date,Cases|2022-03-01,200|2022-03-04,490", {}, r"columns are \['Date', 'Cases'\]"),
        ("Day,Ill|0,200|1,490", {"columns": ("Day", "Ill")}, "'Ill' must be a share"),
        ("land,1990,1993,1996,1999|x,0.1,0.2,0.3,0.4", {}, "Transpose"),
        (STACKED, {"where": {"Region": "nort"}}, "Did you mean 'north'"),
        (STACKED, {"where": {"Regoin": "north"}}, "Did you mean 'Region'"),
        (STACKED, {"weeks": "mmwr"}, "'iso', 'cdc'"),
    ],
)
def test_messages_quote_the_table(table, content, options, words):
    with pytest.raises(ValueError, match=words):
        table(content, **options)


def test_a_pivot_tables_total_and_a_short_year_before_a_comma(table):
    data = table("date,infected|01 Mar 21,0.1|02 Mar 21,0.2|Grand Total,0.3")
    assert (data.ts.tolist(), data.mean.tolist()) == ([0, 1], [0.1, 0.2])


def test_days_are_whole_over_a_change_of_clocks_and_hours_are_true():
    for step, days in [("D", [0, 1, 2]), ("12h", [0, 0.5, 1])]:
        dates = pd.date_range("2021-03-27 12:00", periods=3, freq=step, tz="Europe/Berlin")
        assert read(pd.DataFrame({"date": dates, "density": 0.1})).ts.tolist() == days


def test_an_old_workbook_with_a_date_and_a_time(tmp_path):
    sheet = (book := xlwt.Workbook()).add_sheet("a")
    for i, name in enumerate(["date", "time", "density"]):
        sheet.write(0, i, name)
    for row, (day, hour) in enumerate([(1, 0), (1, 12), (2, 6)], 1):
        sheet.write(row, 0, datetime.date(2021, 1, day), xlwt.easyxf(num_format_str="yyyy-mm-dd"))
        sheet.write(row, 1, datetime.time(hour), xlwt.easyxf(num_format_str="h:mm"))
        sheet.write(row, 2, 0.1)
    book.save(tmp_path / "a.xls")
    assert read(tmp_path / "a.xls").ts.tolist() == [0, 0.5, 1.25]
