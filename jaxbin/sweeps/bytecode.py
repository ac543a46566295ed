"""What a user's function does, and what it reads. A notebook's has no source file to go by."""

import dis
import inspect
import types
from collections.abc import Callable, Iterator
from typing import Any

_LOADS = ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_NAME")
_MUTATORS = ("append", "extend", "add", "update", "setdefault", "insert", "put", "write")


def steps(code: types.CodeType) -> list[Any]:
    """What code does, apart from its name, file, lines, comments and docstring."""
    return [
        (step.opname, None if inspect.iscode(step.argval) else step.argval)
        for step in _instructions(code)
    ]


def reads(function: types.FunctionType, is_users: Callable[[Any], bool]) -> dict[str, Any]:
    """The outer values that a function depends on. Those that it changes are logs or counters."""
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    outer = function.__globals__ | {name: _content(cell) for name, cell in cells}
    code = list(_instructions(function.__code__))
    read, changed = {}, set()
    for first, second, third in zip(code, code[1:], [*code[2:], code[0]], strict=False):
        name = first.argval
        if first.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            changed.add(name)
        elif first.opname in _LOADS and name in outer:
            read[name] = value = outer[name]
            attribute = second.argval if second.opname in ("LOAD_ATTR", "LOAD_METHOD") else ""
            if inspect.ismodule(value):
                if attribute and is_users(value):
                    read[f"{name}.{attribute}"] = getattr(value, attribute, None)
            elif attribute in _MUTATORS or _assigns(second, third):
                changed.add(name)
    return {name: value for name, value in read.items() if name not in changed}


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    for step in dis.get_instructions(code):
        if step.opname not in ("NOP", "EXTENDED_ARG"):
            yield step
        if inspect.iscode(step.argval):
            yield from _instructions(step.argval)


def _assigns(second: dis.Instruction, third: dis.Instruction) -> bool:
    """Whether the two steps after loading x assign to x.a or to x[i], by = or by +=."""
    in_place = [(step.opname, step.arg) for step in (second, third)]
    return (
        second.opname == "STORE_ATTR"
        or third.opname == "STORE_SUBSCR"
        or in_place[0] == ("COPY", 1)
        or in_place[1] == ("COPY", 2)
    )


def _content(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None
