"""The names that people give to the columns of an edge list."""

import re
from itertools import combinations

from jaxbin.io.rows import bare_name

_NOUN = r"(node|vertex|id|name|label|user){0,2}"
_PAIRS = [
    [re.compile(f"{_NOUN}({word}){_NOUN}") for word in pair]
    for pair in [
        ("source|src", "target|tgt|trg|dst|dest|destination"),
        ("from", "to"),
        ("origin|orig", "dest|destination"),
        ("sender", "receiver|recipient"),
        ("ego", "alter"),
        ("parent", "child"),
        ("head", "tail"),
        ("follower", "followee|followed"),
        ("citing", "cited"),
        ("quelle|von", "ziel|nach"),
        ("orig[ei][mn]e?", "destino|destinazione"),
    ]
]
_TWIN_ENDINGS = ("12", "21", "ab", "ba", "ij", "ji", "uv", "vu")
_WEIGHT = re.compile(r"(edge)?(weights?|w|value|count|strength|score|rating)")
_WORD = re.compile(
    r"(source|target|node|vertex|id|name|user|person|friend|neighbou?r|contact|author|actor|item"
    r"|character|city|gene|protein|weight|time|timestamp|date|type)s?(id)?"
)
_NEIGHBOUR = re.compile(
    r"(neighbou?r|friend|contact|nominee|nomination|choice|alter|adjacent)s?(id|list)?s?\d*"
)
_MOST_COLUMNS = 200


def named_ends(names: list[str]) -> tuple[int, int] | None:
    """The columns whose names are a usual pair for the ends of an edge."""
    bare = [bare_name(name) for name in names[:_MOST_COLUMNS]]
    for pair in _PAIRS:
        # The shortest name is the node itself: "source" before "source label".
        first, second = (sorted(filter(end.fullmatch, bare), key=len) for end in pair)
        if first and second:
            return bare.index(first[0]), bare.index(second[0])
    return None


def twin_names(names: list[str]) -> tuple[int, int] | None:
    """Columns such as node1 and node2, gene_a and gene_b, or i and j."""
    bare = [bare_name(name) for name in names[:_MOST_COLUMNS]]
    for (i, one), (j, other) in combinations(enumerate(bare), 2):
        is_pair = one[-1:] + other[-1:] in _TWIN_ENDINGS and one[:-1] == other[:-1]
        if is_pair and one[0].isalpha():
            return i, j
    return None


def is_weight_name(name: str) -> bool:
    """Whether a column of this name holds weights."""
    return bool(_WEIGHT.fullmatch(bare_name(name)))


def is_strength_name(name: str) -> bool:
    """Whether it holds weights of which 0 may mean no edge. A rating of 0 is still a rating."""
    return is_weight_name(name) and bare_name(name) not in ("score", "rating")


def is_neighbour_name(name: str) -> bool:
    """Whether a column of this name holds neighbours of the row's node, as "friend2" does."""
    return bool(_NEIGHBOUR.fullmatch(bare_name(name)))


def is_usual_name(name: str) -> bool:
    """Whether a word is far more often the name of a column than of a node."""
    return bool(_WORD.fullmatch(bare_name(name)))
