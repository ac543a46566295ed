"""Edges as Python prints them: each a tuple, or between nodes that are tuples."""

import re

_PAIR = re.compile(r"^[ \t]*\(((?:[^()\n]|\([^()\n]*\))*)\),?[ \t]*$", re.M)
_NODE = re.compile(r'(?<![^\s,;])\([^()"\n]*,[^()"\n]*\)(?![^\s,;])')
_TWO_NODES = re.compile(rf"^[ \t]*{_NODE.pattern}(?: |, ?){_NODE.pattern}", re.M)
_LIST = re.compile(r"\s*(?:\w*EdgeView\()?\[(\(.*\))\]\)?\s*", re.S)
_ITEM = re.compile(r"\((?:[^()]|\([^()]*\))*\)")
_HEAD = 2**16


def as_cells(content: str) -> str:
    """The same rows with no brackets round an edge, and with quotes round a node that has them."""
    if "(" not in content[:_HEAD]:
        return content
    if whole := _LIST.fullmatch(content):
        content = "\n".join(" ".join(item.split()) for item in _ITEM.findall(whole[1]))
    if _is_most(_PAIR, content):
        content = _PAIR.sub(r"\1", content)
    return _NODE.sub(r'"\g<0>"', content) if _is_most(_TWO_NODES, content) else content


def _is_most(pattern: re.Pattern[str], content: str) -> bool:
    lines = [line for line in content[:_HEAD].split("\n") if line.strip()[:1] not in "#%"]
    return 2 * sum(bool(pattern.match(line)) for line in lines) > len(lines)
