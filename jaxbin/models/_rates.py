"""A model's rates on a list of (k, q) cells: the one form in which other layers see a model."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbin.core import checks
from jaxbin.core.limits import require_memory
from jaxbin.models._base import Model, PairModel
from jaxbin.models._parameters import check_domains, in_domains, with_array_leaves

_DIRECTIONS = ("0 → 1", "1 → 0")


class Rates(NamedTuple):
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


def is_built_in(model: Model) -> bool:
    """Whether the rates are jaxbin's own: elementwise, and free of any value but the parameters."""
    ours = getattr(type(model).rates, "__module__", "") == type(model).__module__
    ours &= type(model).__module__.startswith("jaxbin.")
    return ours and not any(map(callable, jax.tree.leaves(model)))


def evaluate(model: Model, k: np.ndarray, q: Any) -> tuple[Any, tuple[Any, Any]]:
    """The fields `own` and `pair` of `Rates`, unchecked. They are in NumPy unless traced."""
    own, pair = _call(model, "rates", k, q), (None, None)
    if isinstance(model, PairModel):
        pair = (_pair_rate(model, 0, k, q), _pair_rate(model, 1, k, q))
    xp, dtype = checks.numpy_for(own, pair), checks.float_dtype()
    table = xp.stack([xp.broadcast_to(xp.asarray(rate, dtype), k.shape) for rate in own])
    return table, jax.tree.map(lambda rate: xp.atleast_2d(xp.asarray(rate, dtype)), pair)


def tabulate(model: Model, k: np.ndarray, q: np.ndarray) -> Rates:
    """Evaluate the model on cells given by two flat float arrays. It may be traced."""
    own, pair = evaluate(model, k, q)
    valid = in_domains(model)
    for rate in jax.tree.leaves((own, pair)):
        valid &= checks.in_range(rate, 0, np.inf).all()
    if not is_built_in(model):
        valid &= _is_elementwise(model, k, q, (own, pair))
    return Rates(own, pair, valid)


def _is_elementwise(model: Model, k: np.ndarray, q: np.ndarray, tables: Any) -> Any:
    """Whether cells of the smallest and of the largest degree get the same rates by themselves."""
    same: Any = np.True_
    smallest = np.min(k, where=k > 0, initial=k.max())
    for degree, shares in ((smallest, [0.3, 0.6, 1.0]), (k.max(), [0.7, 0.4, 0.0])):
        among = np.flatnonzero(k == degree)
        chosen = among[np.abs(q[among, None] - degree * np.array(shares)).argmin(0)]
        alone = jax.tree.leaves(evaluate(model, k[chosen], q[chosen]))
        for index, (whole, part) in enumerate(zip(jax.tree.leaves(tables), alone, strict=True)):
            rows = whole[chosen] if index and len(whole) > 1 else whole
            cells = rows[:, chosen] if rows.shape[1] > 1 else rows
            same &= (
                checks.numpy_for(cells, part)
                .isclose(cells, part, checks.by_precision(1e-9, 1e-4), 1e-30, equal_nan=True)
                .all()
            )
    if not checks.is_traced(same) and not same:
        raise ValueError(
            f"{type(model).__name__}'s rates must be elementwise, but a node's rate changes with "
            "the other entries of k and q, as with k.mean(), q.max() or len(k). Those arrays list "
            "kinds of node, not the network. Pass a number such as network.mean as a parameter."
        )
    return same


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
    if k.size > 2000 and couples_cells(model):
        require_memory(
            64 * k.size**2,
            f"A table of {type(model).__name__}'s pair rates between {k.size:,} kinds of node",
            "Use a network with fewer or smaller degrees.",
        )
    rate = _call(model, "pair_rates", *arguments)[state]
    return None if isinstance(rate, int | float) and rate == 0 else rate


def couples_cells(model: Model) -> bool:
    """Whether a pair rate depends on both ends of the link."""
    if not isinstance(model, PairModel):
        return False
    column, row = np.ones((2, 1)), np.ones((1, 2))
    return (2, 2) in map(np.shape, _call(model, "pair_rates", column, column, row, row))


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
        sizes = zip(np.shape(rate)[::-1], shape[::-1], strict=False)
        if np.ndim(rate) > len(shape) or any(size not in (1, full) for size, full in sizes):
            raise ValueError(f"{name} must be elementwise, but it returned shape {np.shape(rate)}.")
    return rates[0], rates[1]
