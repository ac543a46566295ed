"""Units that scale a share: per cent, per mille and per 100,000."""

import re

_WORDS = {"cent": 1e2, "hundred": 1e2, "mille": 1e3, "thousand": 1e3, "million": 1e6}
# The % of "95% CI" follows a number.
_PERCENT = re.compile(
    r"(?<!\d)(?<!\d )[%％]|(?<![a-z])(percent(age)?|pct|perc|prozent)(?![a-z])", re.I
)
_PER = re.compile(
    r"(?:(?<![a-z])per|(?<!\d)/)[\s_]*"
    rf"(?:(1(?:[,. ]?0){{2,}}(?!\d)|10*(?=\s*k\b))\s*(k\b)?|({'|'.join(_WORDS)}))",
    re.I,
)


def divisor_in(heading: str) -> float | None:
    """What the numbers under this heading must be divided by, if it says."""
    if per := _PER.search(heading):
        if per[3]:
            return _WORDS[per[3].lower()]
        return float(re.sub(r"\D", "", per[1])) * (1e3 if per[2] else 1)
    return 1e3 if "‰" in heading else 1e2 if _PERCENT.search(heading) else None


def without_scale(heading: str) -> str:
    """The heading without such a unit."""
    return _PERCENT.sub("", _PER.sub("", heading))
