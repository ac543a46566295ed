"""A model's rates on a list of (k, q) cells: the one form in which other layers see a model."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbin.core import checks
from jaxbin.core.limits import require_memory
from jaxbin.models._base import Model, PairModel
from jaxbin.models._parameters import check_domains, in_domains, with_array_leaves

_DIRECTIONS = ("0 → 1", "1 → 0")


class Rates(eqx.Module):
    """Index 0 is the flip 0 → 1 and index 1 the flip 1 → 0.

    `own[s][i]` is the rate at which a node in state s and cell i flips. `pair[s][i, j]` is the rate
    that each opposite neighbour in cell j adds to it. An axis on which it does not depend has
    length 1, and `pair[s]` is None where no neighbour causes flips.
    """

    own: Float[Array, "2 cells"]
    pair: tuple[Any, Any]
    valid: Bool[Array, ""]


def as_model(model: Any) -> Model:
    """A user's argument as a model with array leaves."""
    if isinstance(model, type) and issubclass(model, Model):
        raise TypeError(f"model must be an instance, such as {model.__name__}(...), not the class.")
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a jaxbin.Model, such as jaxbin.models.SIS(0.5), not {model!r:.80}."
        )
    return with_array_leaves(model)


def tabulate(model: Model, k: Any, q: Any) -> Rates:
    """Evaluate the model on cells given by two flat float arrays. It may be traced."""
    own = jnp.stack([jnp.broadcast_to(rate, k.shape) for rate in _call(model, "rates", k, q)])
    pair: tuple[Any, Any] = (None, None)
    if isinstance(model, PairModel):
        pair = (_pair_rate(model, 0, k, q), _pair_rate(model, 1, k, q))
    own, pair = jax.tree.map(lambda rate: jnp.asarray(rate, checks.float_dtype()), (own, pair))
    valid = in_domains(model)
    for rate in jax.tree.leaves((own, pair)):
        valid &= jnp.all(checks.in_range(rate, 0, np.inf))
    return Rates(own, pair, valid)


def checked_rates(model: Model, k: np.ndarray, q: np.ndarray) -> Rates:
    """The rates of a concrete model as NumPy arrays, or an error that names the first bad one."""
    check_domains(model)
    rates = jax.tree.map(np.asarray, tabulate(model, k, q))
    name = type(model).__name__
    for direction, own, pair in zip(_DIRECTIONS, rates.own, rates.pair, strict=True):
        for label, table in (("rate", own[:, None]), ("pair rate", pair)):
            if table is None or not (wrong := ~checks.in_range(table, 0, np.inf)).any():
                continue
            i, j = np.argwhere(wrong)[0]
            place = f"k = {k[i]:g}, q = {q[i]:g}"
            if table.shape[1] > 1:
                place += f", k_other = {k[j]:g}, q_other = {q[j]:g}"
            isolated = k[i] == 0 and np.isnan(table[i, j])
            raise ValueError(
                f"{name}'s {label} of {direction} is {table[i, j]:g} at {place}. Rates must be "
                "finite, and neither negative nor NaN."
                + (" For q/k with isolated nodes, use jaxbin.models.share(q, k)." * bool(isolated))
            )
    if not rates.valid:
        raise ValueError(f"Every parameter must be finite, but the model is {model!r}.")
    return rates


def _pair_rate(model: PairModel, state: int, k: Any, q: Any) -> Any:
    """Cells that cannot be at the ends of a mixed link are swapped for ones that can."""
    k = k + (k == 0)
    with_one, with_zero = q + (q == 0), q - 1.0 * (q == k)
    own, other = (with_one, with_zero) if state == 0 else (with_zero, with_one)
    arguments = (k[:, None], own[:, None], k[None, :], other[None, :])
    if k.size > 2000:
        _require_room(model, state, k.size)
    rate = _call(model, "pair_rates", *arguments)[state]
    return None if isinstance(rate, int | float) and rate == 0 else jnp.atleast_2d(rate)


def _require_room(model: PairModel, state: int, cells: int) -> None:
    column, row = np.ones((2, 1)), np.ones((1, 2))
    if jnp.shape(_call(model, "pair_rates", column, column, row, row)[state]) == (2, 2):
        require_memory(
            64 * cells**2,
            f"A table of {type(model).__name__}'s pair rates between {cells:,} kinds of node",
            "Use a network with fewer or smaller degrees.",
        )


def _call(model: Model, method: str, *arguments: Any) -> tuple[Any, Any]:
    name = f"{type(model).__name__}.{method}"
    try:
        with np.errstate(all="ignore"):
            rates = getattr(model, method)(*arguments)
    except (jax.errors.JAXTypeError, ValueError) as error:
        if isinstance(error, ValueError) and "truth value" not in str(error):
            raise
        raise TypeError(
            f"{name} gets arrays and traced parameters. Write it with jax.numpy, and with "
            "jnp.where in place of if."
        ) from error
    if not isinstance(rates, tuple | list) or len(rates) != 2 or any(r is None for r in rates):
        raise TypeError(f"{name} must return two rates, (0 → 1, 1 → 0).")
    shape = np.broadcast_shapes(*(argument.shape for argument in arguments))
    for rate in rates:
        sizes = zip(jnp.shape(rate)[::-1], shape[::-1], strict=False)
        if jnp.ndim(rate) > len(shape) or any(size not in (1, full) for size, full in sizes):
            raise ValueError(
                f"{name} must be elementwise, but it returned shape {jnp.shape(rate)}."
            )
    return rates[0], rates[1]
