"""What GraphML and GEXF say of one edge: its direction, its data, and when it is there."""

import re
from collections.abc import Iterator, Mapping

Span = dict[str, str]  # a start and an end as they are written, of which either may be ""

_BRACKETS = re.compile(r"[\[(]([^\[\]()]*)[\])]")
_OWN_DATA = {"weight": "weight", "kind": "layer", "label": "label"}
_BOOKKEEPING = ("id", "networkx_key", "edgegraphics")


class OpenEdge:
    """An edge whose element is being read."""

    def __init__(self, ends: tuple[int, int], given: Mapping[str, str], directed: bool) -> None:
        own = given.get("directed") or given.get("type")
        self.ends, self.directed = ends, own in ("true", "directed") if own else directed
        self.data = {name: given[key] for key, name in _OWN_DATA.items() if key in given}
        self.lifetime, self.spells = spans_of(given), list[Span]()
        self.weights: list[Span] = []

    def add_value(self, name: str, value: str, given: Mapping[str, str]) -> None:
        """Take an attribute, which in GEXF may hold for a time."""
        if name == "weight" and (spans := spans_of(given)):
            self.weights += [span | {"weight": value} for span in spans]
        elif value and name not in _BOOKKEEPING:
            self.data[name] = value

    def rows(self) -> Iterator[dict[str, str]]:
        """The data for each time in which the edge is there, with one weight."""
        spells = self.spells or self.lifetime
        if not self.weights:
            yield from (self.data | spell for spell in spells or [{}])
        elif not spells:
            yield from (self.data | weight for weight in self.weights)
        else:
            shared = [s for w in self.weights for s in _shared(w, spells)]
            yield from (self.data | span for span in shared or spells)


def spans_of(given: Mapping[str, str]) -> list[Span]:
    """The times in the attributes of a GEXF element. An instant ends when it starts."""
    if "intervals" in given:
        pairs = (inner.partition(",") for inner in _BRACKETS.findall(given["intervals"]))
        return [_span(start, end) for start, _, end in pairs]
    if instants := given.get("timestamps") or given.get("timestamp"):
        return [_span(time, time) for time in instants.strip("<[]> ").split(",")]
    start, end = (given.get(key) or given.get(f"{key}open", "") for key in ("start", "end"))
    return [_span(start, end)] if start or end else []


def usual_name(name: str) -> str:
    """Gephi writes the weight both as the edge's own and as an attribute called Weight."""
    return "weight" if name.lower() == "weight" else name


def _span(start: str, end: str) -> Span:
    bounds = {"start": start.strip(), "end": end.strip()}
    return {key: "" if "inf" in time.lower() else time for key, time in bounds.items()}


def _shared(weight: Span, spells: list[Span]) -> Iterator[Span]:
    """A weight's time, cut to each spell that it meets."""
    for spell in spells:
        start = max(filter(None, [weight["start"], spell["start"]]), key=_order, default="")
        end = min(filter(None, [weight["end"], spell["end"]]), key=_order, default="")
        is_instant = any(span["start"] == span["end"] for span in (weight, spell))
        if not (start and end) or _order(start) < _order(end) or (start == end and is_instant):
            yield weight | {"start": start, "end": end}


def _order(time: str) -> tuple[float, str]:
    """GEXF's times are numbers, or dates that sort as text."""
    try:
        return float(time), ""
    except ValueError:
        return 0.0, time
