"""Names for compiled programs that are the same in every process, and found without tracing.

A name holds all that a program depends on. Whatever might hold a user's code has no name.
"""

import dataclasses
import enum
import functools
import hashlib
import os
import platform
import re
import sys
import types
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

import jax
import numpy as np

_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "numpy", "scipy")
_KNOWN_CODE = ("jaxbin", "builtins", "equinox", "diffrax")
_VARIABLES = ("XLA_FLAGS", "EQX_ON_ERROR")
# JAX's settings that say where it keeps things or what it reports, and so change no program.
_IRRELEVANT = re.compile(r"cache|logg|log_|dump|traceback|default_device")
_PROCESSOR = re.compile(r"^(?:flags|Features|model name|CPU (?:implementer|part))\s*:.*", re.M)


class Unnameable(Exception):
    """The value may hold a user's code, or something else that we cannot compare."""


def name_of(*parts: object) -> str:
    """The name of the program that these parts define, as it would be compiled here and now."""
    settings = [
        item for item in sorted(jax.config.values.items()) if not _IRRELEVANT.search(item[0])
    ]
    device = default_device()
    surroundings = (
        SOURCE,
        _versions(),
        _processor(),
        [os.environ.get(name) for name in _VARIABLES],
        settings,
        (device.platform, device.device_kind, device.id, device.client.platform_version),
    )
    return hashlib.sha256(f"{surroundings}{_describe(parts)}".encode()).hexdigest()


def default_device() -> jax.Device:
    """Where JAX computes with arrays that have not been placed."""
    device = jax.default_device.value
    return device if isinstance(device, jax.Device) else jax.local_devices(backend=device)[0]


def digest_of_source() -> str:
    """It changes with any of jaxbin's files."""
    digest = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()


SOURCE = digest_of_source()


@functools.cache
def _versions() -> list[str]:
    return [sys.version, *map(metadata.version, _LIBRARIES)]


@functools.cache
def _processor() -> list[str]:
    """The nodes of a cluster share home folders, but not the instructions that they know."""
    try:
        with open("/proc/cpuinfo", encoding="utf-8") as file:
            lines = sorted(set(_PROCESSOR.findall(file.read(2**14).partition("\n\n")[0])))
    except OSError:
        lines = [platform.processor(), platform.node()]
    return [platform.machine(), *lines]


def _describe(value: object) -> str:
    if value is None or type(value) in (bool, int, float, str, bytes):
        return repr(value)
    if isinstance(value, np.dtype | np.generic) or _is_key_type(value):
        return repr(value)
    if isinstance(value, type | types.FunctionType):
        if value.__module__.partition(".")[0] not in _KNOWN_CODE or "<" in value.__qualname__:
            raise Unnameable
        return f"{value.__module__}.{value.__qualname__}"
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _describe((value.node_data(), value.children()))
    return f"{_describe(type(value))}({', '.join(map(_describe, _parts(value)))})"


def _is_key_type(value: object) -> bool:
    return type(value).__name__ == "KeyTy"


def _parts(value: object) -> Sequence[object]:
    if isinstance(value, enum.Enum):
        return [value.name]
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, dict):
        return sorted(value.items())
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    if type(value).__module__.startswith("equinox.") and type(value) is not object:
        # What Equinox keeps of a module beside its arrays, and its marks for absent fields.
        slots = getattr(type(value), "__slots__", None)
        return [getattr(value, name) for name in slots or sorted(getattr(value, "__dict__", ()))]
    raise Unnameable
