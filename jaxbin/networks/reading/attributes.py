"""The attributes of nodes, as numbers, switches or text."""

import re
from typing import Any, NamedTuple

from jaxbin.io.text import Text
from jaxbin.networks.reading.labels import INTEGER, tidy

_REAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?(inf(inity)?|nan)", re.I | re.A)
_SWITCHES = {"true": True, "1": True, "false": False, "0": False}
_NUMERIC = ("int", "integer", "long", "short", "byte", "float", "double")


def number_or_text(word: str) -> Any:
    """The value of a word that has no declared type. As among labels, 007 is not 7."""
    if INTEGER.fullmatch(word):
        return int(word)
    return float(word) if _REAL.fullmatch(word) and not word.isdigit() else tidy(word)


class Declared(NamedTuple):
    """An attribute that a GraphML or GEXF file declares, with the name of its type there."""

    name: str
    kind: str

    def value(self, text: Text, line: int, written: str) -> Any:
        """What is written for it. An empty number or switch is None."""
        word = written.strip()
        if self.kind not in (*_NUMERIC, "boolean"):
            return tidy(written)
        if not word:
            return None
        if self.kind == "boolean" and word.lower() in _SWITCHES:
            return _SWITCHES[word.lower()]
        if self.kind != "boolean" and _REAL.fullmatch(word):
            whole = self.kind not in ("float", "double") and re.fullmatch(r"[-+]?\d{1,99}", word)
            return int(word) if whole else float(word)
        raise text.error(
            line, f"{self.name!r:.60} is declared as {self.kind}, but a node has {word!r:.60}."
        )
