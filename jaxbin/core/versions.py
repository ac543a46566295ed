"""What JAX has moved between the versions that jaxbin runs on."""

from typing import Any

import jax
import jax.experimental
import jax.extend.core
from jax._src import xla_bridge  # JAX has no public way to ask whether it has started


def _find(name: str, *modules: Any) -> Any:
    return getattr(next(module for module in modules if hasattr(module, name)), name)


enable_x64 = _find("enable_x64", jax, jax.experimental)
opaque_trace_state = _find("get_opaque_trace_state", jax.extend.core, jax.core)
jaxprs_in_params = _find("jaxprs_in_params", jax.extend.core, jax.core)


def jax_has_started() -> bool:
    """Whether JAX has set up a device. It takes no lock, since a fork may have copied one held."""
    return bool(xla_bridge._backends)


def varying_axes(kind: jax.core.ShapedArray) -> frozenset[str]:
    """The axes of a `shard_map` along which a value of this type is known to vary."""
    manual = getattr(kind, "manual_axis_type", None)
    return getattr(kind, "vma", frozenset()) if manual is None else manual.varying
