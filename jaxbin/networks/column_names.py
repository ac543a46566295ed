"""The names that people give to the columns of an edge list, and to the attributes of edges."""

import re
from collections.abc import Collection, Sequence
from itertools import combinations

from jaxbin.io.columns import Table
from jaxbin.io.rows import bare_name

_NOUN = r"(node|vertex|id|name|label|user){0,2}"
_PAIRS = [
    [re.compile(f"{_NOUN}({word}){_NOUN}") for word in pair]
    for pair in [
        ("source|src", "target|tgt|trg|dst|dest|destination"),
        ("from", "to"),
        ("origin|orig", "dest|destination"),
        ("sender|actor|initiator", "receiver|recipient"),
        ("init", "term"),
        ("ego", "alter"),
        ("parent", "child"),
        ("follower", "followee|followed"),
        ("citing", "cited"),
        ("quelle|von", "ziel|nach"),
        ("orig[ei][mn]e?", "destino|destinazione"),
        ("head", "tail"),
    ]
]
_TWIN_ENDINGS = ("12", "21", "ab", "ba", "ij", "ji", "uv", "vu")
_UNIT = r"(t|ts|time|timestamp|date|datetime|step|(second|minute|hour|day)s?)"
# For each role, the names that declare it. An earlier pattern goes before a later one.
_ROLES = {
    role: [re.compile(pattern) for pattern in patterns]
    for role, patterns in {
        "weight": ["(edge|link)?weights?", "w|value|count|strength|freq|frequency|score|rating"],
        "layer": ["layer(id|name)?"],
        "start": [
            f"{_UNIT}?(start|begin|onset){_UNIT}?",
            "t|ts|time(stamp|step)?|date(time)?|when",
        ],
        "end": [f"{_UNIT}?(end|stop|terminus){_UNIT}?"],
    }.items()
}
_WORD = re.compile(
    r"(source|target|node|vertex|id|name|user|person|friend|neighbou?r|contact|author|actor|item"
    r"|character|city|gene|protein|weight|time|timestamp|date|type)s?(id)?"
)
_NEIGHBOUR = re.compile(
    r"(neighbou?r|friend|contact|nominee|nomination|choice|alter|adjacent)s?(id|list)?s?\d*"
)
_MOST_COLUMNS = 200


def named_ends(names: Sequence[str]) -> tuple[int, int] | None:
    """The columns whose names are a usual pair for the ends of an edge."""
    bare = [bare_name(name) for name in names[:_MOST_COLUMNS]]
    for pair in _PAIRS:
        # The shortest name is the node itself: "source" before "source label".
        first, second = (sorted(filter(end.fullmatch, bare), key=len) for end in pair)
        if first and second:
            one, other = bare.index(first[0]), bare.index(second[0])
            # Some fields lead from head to tail, and others from tail to head.
            return (other, one) if pair is _PAIRS[-1] and other < one else (one, other)
    return None


def twin_names(names: Sequence[str]) -> tuple[int, int] | None:
    """Columns such as node1 and node2, gene_a and gene_b, or i and j."""
    bare = [bare_name(name) for name in names[:_MOST_COLUMNS]]
    for (i, one), (j, other) in combinations(enumerate(bare), 2):
        stem = one[:-1]
        is_pair = one[-1:] + other[-1:] in _TWIN_ENDINGS and stem == other[:-1]
        if is_pair and one[0].isalpha() and stem != "t" and not is_role_name(stem):
            return (i, j) if one < other else (j, i)
    return None


def declared_ends(names: Sequence[str]) -> tuple[int, int] | None:
    """The columns of nodes, if their names leave no doubt. V1, V2, V3 do, and age1, age2 may."""
    if (ends := named_ends(names)) or not (twins := twin_names(names)):
        return ends
    bare = [bare_name(name) for name in names[:_MOST_COLUMNS]]
    stem, before = bare[twins[0]][:-1], [n for n in bare[: min(twins)] if not is_role_name(n)]
    is_series = f"{stem}3" in bare or f"{stem}c" in bare
    has_rivals = before[1:] or twin_names([n for i, n in enumerate(bare) if i not in twins])
    return None if is_series or (has_rivals and stem and not is_usual_name(stem)) else twins


def roles_by_name(data: Table, taken: Collection[int]) -> dict[str, int]:
    """The column for each role that exactly one name declares, among those that are not `taken`."""
    bare = {i: bare_name(name) for i, name in enumerate(data.names) if i not in taken}
    roles: dict[str, int] = {}
    for role, patterns in _ROLES.items():
        for pattern in patterns:
            found = [i for i, name in bare.items() if pattern.fullmatch(name)]
            if role == "weight" and pattern is not patterns[0]:
                found = list(filter(data.is_numeric, found))
            if found:
                roles |= {role: found[0]} if len(found) == 1 else {}
                break
    return roles


def is_role_name(name: str) -> bool:
    """Whether a column of this name surely holds no nodes. Those called t, w or start may."""
    bare = bare_name(name).rstrip("12")
    is_known = any(pattern.fullmatch(bare) for patterns in _ROLES.values() for pattern in patterns)
    return is_known and bare not in ("t", "w", "start", "begin", "end", "stop")


def is_strength_name(name: str) -> bool:
    """Whether weights of this name may be 0 for no edge. A rating of 0 is still a rating."""
    bare = bare_name(name)
    return any(p.fullmatch(bare) for p in _ROLES["weight"]) and bare not in ("score", "rating")


def is_neighbour_name(name: str) -> bool:
    """Whether a column of this name holds neighbours of the row's node, as "friend2" does."""
    return bool(_NEIGHBOUR.fullmatch(bare_name(name)))


def is_usual_name(name: str) -> bool:
    """Whether a word is far more often the name of a column than of a node."""
    return bool(_WORD.fullmatch(bare_name(name)))
