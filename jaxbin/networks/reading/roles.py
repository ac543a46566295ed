"""Which columns of a file are the weights, the layers and the times: the user says, or the file."""

import re
from collections.abc import Mapping

from jaxbin.core import checks
from jaxbin.core.notices import first_few
from jaxbin.io.columns import Table, candidates
from jaxbin.io.rows import bare_name
from jaxbin.io.text import Text
from jaxbin.networks.reading.file_edges import FileEdges
from jaxbin.networks.reading.options import Column

AUTO = "auto"

Asked = Mapping[str, Column | tuple[Column, Column] | None]
# Most roles have one column. A time may have two, a date and a time of day; or none, if it is open.
Roles = dict[str, list[int]]

_CLOCK = re.compile(r"\d\d?:\d\d.*")


def choose_roles(text: Text, found: FileEdges, asked: Asked, has_duration: bool) -> Roles:
    """The columns that were `asked` for, and the declared one for each role that is AUTO."""
    declared, roles = found.roles, Roles()
    taken = {declared[end]: "columns" for end in ("source", "target") if end in declared}
    for role, name in asked.items():
        if name not in (AUTO, None):
            is_pair = role in ("start", "end") and isinstance(name, tuple | list) and len(name) == 2
            parts = name if is_pair and isinstance(name, tuple | list) else [name]
            roles[role] = [_position(text, found, role, part) for part in parts]
        for i in roles.get(role, ()):
            if taken.setdefault(i, role) != role:
                column = column_in_words(found.data, i)
                raise text.error(None, f"{role} and {taken[i]} both name {column}.")
    free = [role for role, name in asked.items() if name == AUTO]
    if has_duration or asked["start"] is None:
        free = [role for role in free if role != "end"]
    roles |= {r: [declared[r]] for r in free if r in declared and declared[r] not in taken}
    if "start" in free and "start" not in roles:
        if (pair := _date_and_time(found.data)) and taken.keys().isdisjoint(pair):
            roles["start"] = pair
        elif "end" in free and "end" in roles:
            # In a dynamic graph, links that only end were always there.
            roles = _without(roles, "end") if found.is_table else roles | {"start": []}
    elif "end" in free and "end" not in roles and "start" in roles and not found.is_table:
        is_start = bare_name(found.data.names[roles["start"][0]]) == "start"
        roles |= {"end": []} if is_start else {}
    return roles


def without_instants(text: Text, table: Table, roles: Roles) -> Roles:
    """The roles without the times, if those give no contact a length."""
    if not roles.get("start"):
        return roles
    starts, ends = ([table.columns[i] for i in roles.get(role, ())] for role in ("start", "end"))
    if "end" in roles and not (len(starts) == len(ends) == 1 and starts[0].equals(ends[0])):
        return roles
    text.notes.append(
        f"The times in {column_in_words(table, roles['start'][0])} are instants, so they were not "
        "used and the links never change. To use them, give the contacts a duration=."
    )
    return _without(roles, "start", "end")


def column_in_words(table: Table, column: int) -> str:
    """Its heading, or its position if it has none."""
    heading = table.headings[column]
    return f"column {column}" if heading == str(column) else f"{heading!r:.40}"


def _without(roles: Roles, *dropped: str) -> Roles:
    return {role: columns for role, columns in roles.items() if role not in dropped}


def _position(text: Text, found: FileEdges, role: str, name: object) -> int:
    table, known = found.data, list(filter(None, found.data.names))
    there = f"They are {first_few(known)}." if known else "The file names none."
    if not isinstance(name, str):
        if not found.is_table:
            raise text.error(None, f"has no columns, so {role} must name an attribute. {there}")
        return checks.integer(f"The position in {role}", name, 0, len(table.names) - 1)
    if (place := table.find(name, ())) is None:
        noun, hint = "column" if found.is_table else "attribute", checks.suggestion(name, known)
        raise text.error(None, f"{role} names {name!r}, which is no {noun}.{hint} {there}")
    return place


def _date_and_time(table: Table) -> list[int] | None:
    pair = [i for name in ("date", "time") for i in candidates(table.names, name, ())]
    is_pair = len(pair) == 2 and len(table.places) > 0
    return pair if is_pair and _CLOCK.fullmatch(str(table.columns[pair[1]].iloc[0])) else None
