"""What JAX has moved between the versions that jaxbin runs on."""

from typing import Any

import jax
import jax.experimental
import jax.extend.core


def _find(name: str, *modules: Any) -> Any:
    return getattr(next(module for module in modules if hasattr(module, name)), name)


enable_x64 = _find("enable_x64", jax, jax.experimental)
jaxprs_in_params = _find("jaxprs_in_params", jax.extend.core, jax.core)
