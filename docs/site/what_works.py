"""Write the tables of docs/what-works.md from `jaxbin.core.support`. Run it after changing that."""

import re
from pathlib import Path

from jaxbin.core.support import (
    CLOSURES,
    HEADINGS,
    REFUSALS,
    WITHOUT_CLOSURE,
    Call,
    Feature,
    refusal_of,
)

PAGE = Path(__file__).parents[1] / "what-works.md"


def _table(*rows: list[str]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([lines[0], "|" + "---|" * len(rows[0]), *lines[1:]])


def _cell(call: Call, feature: Feature) -> str:
    if feature in CLOSURES and call in WITHOUT_CLOSURE:
        return "–"
    return "no" if refusal_of(call, feature) else "yes"


def _either(features: Feature) -> str:
    return " or ".join(HEADINGS[feature] for feature in features)


def page() -> str:
    """The page, with its tables as they should be."""
    singles = ([call.value, *(_cell(call, feature) for feature in Feature)] for call in Call)
    pairs = (
        [*map(_either, refusal.features), refusal.instead]
        for refusal in REFUSALS
        if len(refusal.features) > 1
    )
    tables = iter(
        [
            _table(["call", *(HEADINGS[feature] for feature in Feature)], *singles),
            _table(["this", "with this", "what to do"], *pairs),
        ]
    )
    return re.sub(r"(^\|.*\n)+", lambda _: next(tables) + "\n", PAGE.read_text("utf-8"), flags=re.M)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
