"""Stochastic dynamics on networks: theory in JAX, and the exact process beside it.

`__init__.pyi` is the table of contents. Each name in it loads on first use, so that importing
jaxbin does not wait for numba, xarray or matplotlib.
"""

import os as _os

import jax as _jax
import lazy_loader as _lazy_loader

from jaxbin.core import forks as _forks  # noqa: F401  It must hear of each fork from now on.

# JAX reads this variable only as it is imported, and a notebook may have set it since.
if _os.environ.get("JAX_ENABLE_X64", "1").lower() in ("1", "true", "t", "yes", "y", "on"):
    _jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
