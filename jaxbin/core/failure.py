"""What `throw` means. It is the same for every analysis whose result has a `status`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jaxbin.core import checks
from jaxbin.core.forks import require_not_forked
from jaxbin.core.meshes import require_untracked
from jaxbin.core.result import Result
from jaxbin.core.status import Status, failure, first_failure

P = ParamSpec("P")
R = TypeVar("R", bound=Result)

# These fields repeat an argument, so they hold even if the analysis has failed.
_ARGUMENTS = ("ts", "size", "lags", "frequencies", "_switches")


def reports_failure(analysis: Callable[P, R]) -> Callable[P, R]:
    """An analysis that raises for its result's `status` or, with `throw=False`, gives NaN."""

    @functools.wraps(analysis)
    def reporting(*args: P.args, **kwargs: P.kwargs) -> R:
        require_not_forked()
        require_untracked([args, kwargs])
        if checks.flag("throw", kwargs.get("throw", True)):
            return _unless_failed(analysis(*args, **kwargs))
        with checks.deferred() as conditions:
            result = analysis(*args, **kwargs)
        if conditions:
            invalid = failure(~jnp.stack(conditions).all(), Status.INVALID_ARGUMENT)
            result = eqx.tree_at(_status, result, first_failure(invalid, _status(result)))
        return _blank_if_failed(result, [args, kwargs])

    return checks.check_keywords(reporting)


def _status(result: Result) -> Array:
    return result.status  # type: ignore[attr-defined]


def _unless_failed(result: R) -> R:
    status = _status(result)
    if checks.is_traced(status):
        messages = [code.message for code in Status]
        arrays, rest = eqx.partition(result, lambda leaf: isinstance(leaf, jax.Array))
        return eqx.combine(eqx.branched_error_if(arrays, status != 0, status, messages), rest)
    if code := int(status):
        raise Status(code).error()
    return result


def _blank_if_failed(result: R, arguments: PyTree) -> R:
    """NaN for the values and their derivatives, so that neither passes for an answer."""
    if not checks.is_traced(status := _status(result)) and not int(status):
        return result
    failed = status != 0
    varied = [x for x in checks.leaves_of(arguments) if checks.is_traced(x) and _is_float(x)]
    every_input = sum((x.sum() for x in varied), jnp.zeros(()))

    def blank(value: PyTree) -> PyTree:
        if not _is_float(value):
            return value
        blanked = jnp.where(failed, jnp.nan, value)
        if not varied:
            return blanked
        return blanked + _nan_if(failed, jnp.full_like(blanked, every_input))

    names = [field.name for field in dataclasses.fields(result) if field.name not in _ARGUMENTS]
    names = [name for name in names if any(map(_is_float, jax.tree.leaves(getattr(result, name))))]
    return eqx.tree_at(
        lambda result: [getattr(result, name) for name in names],
        result,
        replace_fn=functools.partial(jax.tree.map, blank),
    )


def _is_float(value: object) -> bool:
    return eqx.is_array(value) and jax.dtypes.issubdtype(value.dtype, jnp.floating)  # type: ignore[attr-defined]


def _nan_if(failed: ArrayLike, x: Array) -> Array:
    """NaN where `failed` and otherwise 0, with the same for its derivative in x.

    A product with NaN would do, but for a loss that leaves out the failed members of a batch. Their
    weight is 0, and must not spoil the gradient of the others. A linear solve is JAX's one
    operation whose two modes of derivative can be given apart.
    """

    def nan_where(wrong: ArrayLike) -> Array:
        return jnp.where(wrong, jnp.nan, jnp.zeros(x.shape, x.dtype))

    return jax.lax.custom_linear_solve(
        lambda x: x,
        x,
        lambda _, change: nan_where(failed),
        lambda _, weight: nan_where(failed & (weight != 0)),
    )
