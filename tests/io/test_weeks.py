import datetime

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbin as jb
from jaxbin.fitting.tables import TableOptions, observations_in


def times(frame, **options):
    frame = pd.DataFrame(frame).assign(density=0.1)
    return observations_in(frame, "density", [], TableOptions(**options), None, None)["ts"].tolist()


def week_of(day, calendar):
    """A week belongs to the year of its middle day, which for the CDC is a Wednesday."""
    if calendar == "iso":
        return day.isocalendar()[:2]
    middle = day + datetime.timedelta(3 - day.isoweekday() % 7)
    return middle.year, (middle.timetuple().tm_yday - 1) // 7 + 1


@pytest.mark.filterwarnings("error")
@settings(max_examples=40)
@given(
    st.dates(datetime.date(1965, 1, 1), datetime.date(2040, 1, 1)), st.sampled_from(["iso", "cdc"])
)
def test_consecutive_weeks_of_either_calendar_need_no_option(first, calendar):
    weeks = [week_of(first + datetime.timedelta(weeks=n), calendar) for n in range(160)]
    frame = pd.DataFrame(weeks, columns=["YEAR", "WEEK"])
    assert times(frame) == times(frame, columns={"time": "WEEK"}) == list(range(160))
    assert times({"week": 100 * frame.YEAR + frame.WEEK}, weeks=calendar) == list(range(160))


def test_weeks_with_gaps_are_asked_about_unless_the_heading_says():
    weeks = [201549, 201552, 201601, 201603]
    with pytest.warns(
        jb.AmbiguousFileWarning, match="weeks='iso'.*weeks='cdc'|weeks='cdc'.*weeks='iso'"
    ):
        times({"week": weeks})
    assert times({"week": weeks}, weeks="cdc") == times({"epiweek": weeks}) == [0, 3, 4, 6]
    assert times({"week": weeks}, weeks="iso") == times({"ISO week": weeks}) == [0, 3, 5, 7]
    with pytest.raises(ValueError, match="'201453', which is no ISO week of its year"):
        times({"week": [201452, 201453]}, weeks="iso")
