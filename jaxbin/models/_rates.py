"""A model's rates on a list of cells: the one form in which other layers see a model.

A cell is a degree k and a column of q, whose rows count the kinds of neighbour from kind 1 on.
Where a parameter differs by group, each cell also has a `group`.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbin.core import checks
from jaxbin.core.limits import require_memory
from jaxbin.core.status import InvalidModelError
from jaxbin.models._base import Model, PairModel, call_rates, require_shape
from jaxbin.models._duration import NOT_A_NUMBER, Duration
from jaxbin.models._multistate import MultiStateModel, rates_of_moves
from jaxbin.models._parameters import check_domains, in_domains, with_array_leaves
from jaxbin.models._per_group import aligned, in_group, varies_by_group
from jaxbin.models._scheme import Scheme
from jaxbin.networks.groups import groups_of


class Rates(NamedTuple):
    """The rates of the moves of a `Scheme`. With two states, move s is the one out of state s.

    `own[m][i]` is the rate at which a node in cell i makes move m. `pair[m][i, j]` is the rate that
    each opposite neighbour in cell j adds to it. An axis on which it does not depend has length 1,
    and `pair[m]` is None where no neighbour causes the move.
    """

    own: Float[Array, "moves cells"]
    pair: tuple[Any, ...]
    valid: Bool[Array, ""]


def as_model(model: Any, network: Any = None) -> Model:
    """A user's argument as a model with array leaves, and with values in the network's order."""
    if isinstance(model, type) and issubclass(model, Model):
        raise TypeError(f"model must be an instance, such as {model.__name__}(...), not the class.")
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a jaxbin.Model, such as jaxbin.models.SIS(0.5), not {model!r:.80}."
        )
    return aligned(with_array_leaves(model), groups_of(network), type(model).__name__)


def is_built_in(model: Model) -> bool:
    """Whether the rates are jaxbin's own: elementwise, and free of any value but the parameters."""
    ours = getattr(type(model).rates, "__module__", "") == type(model).__module__
    ours &= type(model).__module__.startswith("jaxbin.")
    return ours and not any(map(callable, jax.tree.leaves(model)))


def evaluate(
    model: Model, scheme: Scheme, k: np.ndarray | Array, q: Any, group: Any = 0
) -> tuple[Any, tuple[Any, ...]]:
    """The fields `own` and `pair` of `Rates`, unchecked. They are in NumPy unless traced."""
    named, pair = isinstance(model, MultiStateModel), (None,) * len(scheme.moves)
    local: Any = in_group(model, group)
    own = rates_of_moves(local, scheme, k, q) if named else two_moves(local, scheme, k, q[0])
    if isinstance(model, PairModel):  # the parameters are those of the node that flips
        local = in_group(model, np.reshape(group, (-1, 1)))
        pair = (_pair_rate(local, 0, k, q[0]), _pair_rate(local, 1, k, q[0]))
    xp, dtype = checks.numpy_for(own, pair), checks.float_dtype()
    table = xp.stack([xp.broadcast_to(xp.asarray(rate, dtype), k.shape) for rate in own])
    return table, jax.tree.map(lambda rate: xp.atleast_2d(xp.asarray(rate, dtype)), pair)


def tabulate(
    model: Model, scheme: Scheme, k: np.ndarray, q: np.ndarray, group: Any = 0, probe: bool = True
) -> Rates:
    """Evaluate the model on cells given by float arrays. It may be traced.

    To `probe` whether a user's rates are elementwise takes two more evaluations.
    """
    own, pair = evaluate(model, scheme, k, q, group)
    valid = in_domains(model)
    for rate in jax.tree.leaves((own, pair)):
        valid &= checks.in_range(rate, 0, np.inf).all()
    if probe and not is_built_in(model):
        valid &= _is_elementwise(
            model, scheme, (k, q, np.broadcast_to(group, k.shape)), (own, pair)
        )
    return Rates(own, pair, valid)


def _is_elementwise(model: Model, scheme: Scheme, at: tuple[Any, Any, Any], tables: Any) -> Any:
    """Whether cells of the smallest and of the largest degree get the same rates by themselves."""
    same: Any = np.True_
    k, q, group = at
    smallest = np.min(k, where=k > 0, initial=k.max())
    for degree, shares in ((smallest, [0.3, 0.6, 1.0]), (k.max(), [0.7, 0.4, 0.0])):
        among = np.flatnonzero(k == degree)
        chosen = among[np.abs(q[0, among, None] - degree * np.array(shares)).argmin(0)]
        alone = jax.tree.leaves(evaluate(model, scheme, k[chosen], q[:, chosen], group[chosen]))
        for index, (whole, part) in enumerate(zip(jax.tree.leaves(tables), alone, strict=True)):
            rows = whole[chosen] if index and len(whole) > 1 else whole
            cells = rows[:, chosen] if rows.shape[1] > 1 else rows
            same &= (
                checks.numpy_for(cells, part)
                .isclose(cells, part, checks.by_precision(1e-9, 1e-4), 1e-30, equal_nan=True)
                .all()
            )
    if not checks.is_traced(same) and not same:
        raise not_elementwise(model)
    return same


def not_elementwise(model: Model) -> ValueError:
    """The error for rates that mix the entries of their arguments."""
    return ValueError(
        f"{type(model).__name__}'s rates must be elementwise, but a node's rate changes with "
        "the other entries of k and q, as with k.mean(), q.max() or len(k). Those arrays list "
        "kinds of node, not the network. Pass a number such as network.mean as a parameter."
    )


def checked_rates(
    model: Model, scheme: Scheme, k: np.ndarray, q: np.ndarray, group: Any = 0, when: str = ""
) -> Rates:
    """The rates of a concrete model as NumPy arrays, or an error that names the first bad one."""
    check_domains(model)
    rates = jax.tree.map(np.asarray, tabulate(model, scheme, k, q, group))
    name = type(model).__name__
    for move, (own, pair) in enumerate(zip(rates.own, rates.pair, strict=True)):
        for label, table in (("rate", own[:, None]), ("pair rate", pair)):
            if table is None or not (wrong := ~checks.in_range(table, 0, np.inf)).any():
                continue
            i, j = np.argwhere(wrong)[0]
            place = f"k = {k[i]:g}, {_describe_counts(scheme, k[i], q[:, i])}"
            if table.shape[1] > 1:
                place += f", k_other = {k[j]:g}, q_other = {q[0, j]:g}"
            if varies_by_group(model):
                place += f", in the group labels[{group[i]}]"
            isolated = k[i] == 0 and np.isnan(table[i, j])
            raise InvalidModelError(
                f"{name}'s {label} of {scheme.describe(move)} is {table[i, j]:g} at {place}."
                f"{when} Rates must be finite, and neither negative nor NaN."
                + (" For q/k with isolated nodes, use jaxbin.models.share(q, k)." * bool(isolated))
            )
    if not rates.valid:
        raise ValueError(f"Every parameter must be finite, but the model is {model!r}.")
    return rates


def _describe_counts(scheme: Scheme, k: float, q: np.ndarray) -> str:
    if not scheme.is_named:
        return f"q = {q[0]:g}"
    counts, plain = [k - q.sum(), *q], scheme.plain
    terms: dict[int, list[str]] = {}
    for state in filter(plain.is_counted, range(len(plain.states))):
        terms.setdefault(plain.kinds[state], []).append(f"q[{plain.states[state]!r}]")
    return ", ".join(f"{' + '.join(names)} = {counts[kind]:g}" for kind, names in terms.items())


def _pair_rate(model: PairModel, state: int, k: Any, q: Any) -> Any:
    """Cells that cannot be at the ends of a mixed link are swapped for ones that can."""
    k = k + (k == 0)
    with_one, with_zero = q + (q == 0), q - 1.0 * (q == k)
    own, other = (with_one, with_zero) if state == 0 else (with_zero, with_one)
    arguments = (k[:, None], own[:, None], k[None, :], other[None, :])
    if k.size > 2000 and couples_cells(model, k.size):
        require_memory(
            64 * k.size**2,
            f"A table of {type(model).__name__}'s pair rates between {k.size:,} kinds of node",
            "Use a network with fewer or smaller degrees.",
        )
    rate = both_rates(model, "pair_rates", *arguments)[state]
    if isinstance(rate, Duration):
        raise TypeError(NOT_A_NUMBER)
    return None if isinstance(rate, int | float) and rate == 0 else rate


def couples_cells(model: Model, cells: int = 2) -> bool:
    """Whether a pair rate depends on both ends of the link. Parameters may vary over `cells`."""
    if not isinstance(model, PairModel):
        return False
    column, row = np.ones((cells, 1)), np.ones((1, 2))
    return (cells, 2) in map(np.shape, both_rates(model, "pair_rates", column, column, row, row))


def two_moves(model: Model, scheme: Scheme, k: Any, q: Any) -> list[Any]:
    """The rate of each move in the scheme of a `Model`."""
    rates = both_rates(model, "rates", k, q)
    if not scheme.staging and any(isinstance(rate, Duration) for rate in rates):
        on_trial(model, np.ones(np.shape(k)))
    return scheme.in_order(dict(zip(scheme.plain.moves, rates, strict=True)))


def on_trial(model: Model, one: np.ndarray) -> tuple[Any, Any]:
    """The two rates where durations are looked for. Plain rates need not know that degree."""
    try:
        return both_rates(model, "rates", 2 * one, one)
    except Exception as error:
        error.add_note("Rates with a Duration are also called at k = 2 and q = 1, to find it.")
        raise


def both_rates(model: Model, method: str, *arguments: Any) -> tuple[Any, Any]:
    """What a method of a two-state model returns, checked."""
    name, rates = f"{type(model).__name__}.{method}", call_rates(model, method, *arguments)
    if not isinstance(rates, tuple | list) or len(rates) != 2 or any(r is None for r in rates):
        named = " For named states, subclass jaxbin.MultiStateModel." * isinstance(rates, dict)
        raise TypeError(f"{name} must return two rates, (0 → 1, 1 → 0).{named}")
    shape = np.broadcast_shapes(*(argument.shape for argument in arguments))
    return require_shape(name, rates[0], shape), require_shape(name, rates[1], shape)
