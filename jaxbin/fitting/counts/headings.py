"""What a column's heading says about the cases under it."""

import re

NEW = ("new_cases", "incidence", "daily_cases", "new_infections", "infections", "new")
CASES = ("cases", "count", "counts", "reported", "confirmed")
TOTALS = ("cumulative_cases", "cumulative", "total_cases")

_CUMULATIVE = re.compile(r"\b(cum|[ck]umul\w*|a[ck]+umul\w*)\b")
_TOTAL = re.compile(r"\b(total\w*|ever|gesamt)\b")
_NEW = re.compile(
    r"\b(new(ly|cases)?|daily|weekly|inciden\w+|inzidenz|infections|onsets?|notifi\w+|admissions"
    r"|neu(e|infektionen)?|nouveaux|nuev[oa]s|nuovi)\b"
)
_CASES = re.compile(r"\b(cases?|reported|confirmed|fälle|faelle|cas|casos|casi)\b")
_NOW = re.compile(r"\b(active?|current\w*|prevalen\w+|now|aktive?|aktuell\w*|activos|actifs)\b")


def says_cumulative(heading: str) -> bool:
    """Whether it leaves no doubt. A "total" may be one over regions."""
    return bool(_CUMULATIVE.search(_words(heading)))


def meaning_of(heading: str) -> str | None:
    """What it seems to hold, unless that may well be the nodes now in a state."""
    words = _words(heading)
    if _CUMULATIVE.search(words):
        return "cumulative cases"
    if _NOW.search(words):
        return None
    if _NEW.search(words):
        return "new cases"
    if _TOTAL.search(words):
        return "cumulative cases"
    return "new or cumulative cases" if _CASES.search(words) else None


def _words(heading: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[_\d]", " ", heading).casefold()
