"""Digests of a user's code, and of the outer variables that it names.

A digest that differs shows a change. Equal ones prove nothing, since code can also read files, the
environment, or a variable whose name it computes.
"""

import contextlib
import importlib
import inspect
import sys
import types
from collections.abc import Iterable, Iterator
from typing import Any

import cloudpickle

from jaxbin.sweeps.fingerprint import Digester, Exactness, closure_of

# The roots that hold the values of the call, as opposed to code.
_ARGUMENTS = ("<model>", "<options>", "<grid>", "<network>")


def code_digests(
    roots: dict[str, Any], owners: Iterable[Any], expected: Iterable[str] = (), exact: bool = False
) -> dict[str, str]:
    """A digest of each of `roots`, and of each outer variable that leads on from them, by name.

    `expected` has the names from an earlier run. They tell which modules the code will import.
    With `exact`, labels keep every digit, and a `PerGroup` in the call's arguments has no order.
    """
    reader = _Reader(owners)
    digests: dict[str, str] = {}
    reader.waiting += roots.items()
    while reader.waiting:
        name, value = reader.waiting.pop(0)
        if exact:
            is_argument = reader.digester.sorts_groups = name in _ARGUMENTS
            reader.digester.exactness = (
                Exactness.INTEGERS if is_argument else Exactness.WHOLE_NUMBERS
            )
        # Two closures may each have a variable of this name.
        digests[name] = reader.digester.digest([digests.get(name), value])
        if not reader.waiting:
            reader.waiting += [v for v in reader.module_variables(expected) if v[0] not in digests]
    return digests


class _Reader:
    def __init__(self, owners: Iterable[Any]) -> None:
        self.digester = Digester(owners, self._read)
        self.waiting: list[tuple[str, Any]] = []
        self._words: set[str] = set()
        self._modules: dict[str, types.ModuleType] = {}

    def module_variables(self, expected: Iterable[str]) -> Iterator[tuple[str, Any]]:
        """What the code names in the user's modules, including those that it imports itself."""
        for name in [*(variable.rpartition(".")[0] for variable in expected), *sys.modules]:
            if self._words.issuperset(name.split(".")):
                with contextlib.suppress(ImportError, ValueError):
                    self._modules[name] = importlib.import_module(name)
        for name, module in sorted(self._modules.items()):
            for word in sorted(self._words & set(vars(module))):
                if self.digester.is_users(module):
                    yield f"{name}.{word}", vars(module)[word]

    def _read(self, value: Any) -> list[Any]:
        if inspect.ismodule(value):
            self._modules[value.__name__] = value
            return [value.__name__]
        if isinstance(value, type):
            return [class_members(value), value.__bases__]
        codes = list(_nested(value.__code__))
        names = [name for code in codes for name in code.co_names]
        self._words.update(
            ".".join([*names, value.__globals__.get("__package__") or ""]).split(".")
        )
        self.waiting += sorted((_globals_of(value) | closure_of(value)).items())
        texts = [
            (code.co_code, code.co_names, [_constant(c, value.__doc__) for c in code.co_consts])
            for code in codes
        ]
        return [texts, value.__defaults__, value.__kwdefaults__, vars(value)]


def class_members(cls: type) -> dict[str, Any]:
    """A class's own methods and constants, without the records that Python keeps of it."""
    return {
        name: vars(member).get("as_written", member) if inspect.isfunction(member) else member
        for name, member in sorted(vars(cls).items())
        if inspect.isfunction(member) or not name.startswith(("__", "_abc_"))
    }


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _nested(inner)


def _constant(value: Any, docstring: str | None) -> Any:
    """Python keeps None in place of an absent docstring."""
    return None if inspect.iscode(value) or value == docstring else value


def _globals_of(function: types.FunctionType) -> dict[str, Any]:
    """The globals that cloudpickle would send with it: unlike `co_names`, without attributes."""
    code, scope = function.__code__, function.__globals__
    cells = tuple(types.CellType() for _ in code.co_freevars)
    stand_in = types.FunctionType(code, dict.fromkeys(scope, "__main__"), closure=cells)
    sent = cloudpickle.loads(cloudpickle.dumps(stand_in)).__globals__
    return {name: scope[name] for name in sent if name in scope and not name.startswith("__")}
