"""Pickles for another process, which cannot import what a script or a notebook defines."""

import dataclasses
import io
import types
from typing import Any

import cloudpickle
import equinox as eqx
import jax
from jax._src.tree_util import _registry  # JAX has no public way to read a registration


def dumps(value: Any) -> bytes:
    """As `cloudpickle.dumps`, but a class that travels by value is the same pytree on arrival."""
    stream = io.BytesIO()
    _Pickler(stream).dump(value)
    return stream.getvalue()


class _Pickler(cloudpickle.Pickler):
    """cloudpickle makes an empty class and then fills it in, which JAX never hears of."""

    def reducer_override(self, value: Any) -> Any:
        recipe = super().reducer_override(value)
        if recipe is NotImplemented or not isinstance(value, type) or value not in _registry:
            return recipe
        make, arguments, (members, slots), _, _, fill = recipe
        if not issubclass(value, eqx.Module):
            state = (fill, (members, slots), *_registry[value])
            return make, arguments, state, None, None, _fill_and_register
        # Equinox registers the fields when the class is made, so they must be there by then.
        static = {f.name: f.metadata.get("static", False) for f in dataclasses.fields(value)}
        # An inherited __init__ must replace the one that Equinox generates, too.
        members = members | {"__init__": value.__init__}
        return _class_with_fields, (*arguments[:4], static), (members, slots), None, None, fill


def _class_with_fields(
    metaclass: type, name: str, bases: tuple, namespace: dict[str, Any], static: dict[str, bool]
) -> type:
    """A new class each time, so that JAX cannot reuse what it compiled for an earlier sweep's."""
    fields = {field: eqx.field(static=flag, kw_only=True) for field, flag in static.items()}
    body = namespace | fields | {"__annotations__": dict.fromkeys(fields, Any)}
    return types.new_class(name, bases, {"metaclass": metaclass}, lambda empty: empty.update(body))


def _fill_and_register(cls: type, state: tuple) -> None:
    fill, members, flatten, unflatten = state
    fill(cls, members)
    if cls not in _registry:
        jax.tree_util.register_pytree_node(cls, flatten, unflatten)
