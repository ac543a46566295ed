"""Carrying the variables of a state over to other stages, or to none."""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbin.closures.cells import hidden_states
from jaxbin.core import checks
from jaxbin.models._cells import list_cells
from jaxbin.models._scheme import Scheme
from jaxbin.numerics.vectors import sum_by

Values = TypeVar("Values", Array, np.ndarray)
Transfer = Float[np.ndarray, "new old"]


def transfer(old: Scheme, new: Scheme) -> Transfer:
    """1 where an old stage becomes a new one. One that has no counterpart becomes none.

    A node keeps how far each of its durations has come, and is at the start of one that is new.
    A move with a plain rate or a single stage has no memory, so there all stages become one.
    """
    remembered = {move for _, progress in new.progress for move, _ in progress}
    places = {place: index for index, place in enumerate(new.progress)}
    found = np.zeros((len(new.states), len(old.states)))
    for index, (state, progress) in enumerate(old.progress):
        place = (state, tuple(each for each in progress if each[0] in remembered))
        if place in places:
            found[places[place], index] = 1
    return found


def by_pair(values: Values, first: int, matrix: Transfer) -> Values:
    """Variables whose columns from the `first` on are links, by the state of their far end."""
    xp, matrix = checks.numpy_for(values), matrix.astype(values.dtype)
    rows, batch = matrix @ values, (*values.shape[:-2], len(matrix))
    if first == values.shape[-1]:
        return rows
    links = matrix @ rows[..., first:].reshape(*batch, matrix.shape[1], -1)
    return xp.concatenate([rows[..., :first], links.reshape(*batch, -1)], -1)


def by_compartment(
    values: Values, degrees: np.ndarray, old: Scheme, new: Scheme, matrix: Transfer
) -> Values:
    """The variables of the AME on `Degrees`. The cells count the links to states not hidden."""
    xp, hidden = checks.numpy_for(values), hidden_states(old.kinds)
    classes, counts = list_cells(degrees, old.kind_count)
    cells, links = values[..., : len(classes)], values[..., len(classes) :]
    links = links.reshape(*values.shape[:-1], len(hidden), len(degrees))
    counted = np.setdiff1d(np.arange(len(old.kinds)), hidden)
    ends = cells[..., None, :] * counts[np.array(old.kinds)[counted]].astype(values.dtype)
    if checks.is_traced(values):
        ends = sum_by(jnp.asarray(classes), ends, len(degrees))
    else:
        ends = np.add.reduceat(ends, np.searchsorted(classes, np.arange(len(degrees))), -1)
    links = xp.concatenate([links, ends], -2)
    far = matrix[hidden_states(new.kinds)][:, np.append(hidden, counted)].astype(values.dtype)
    links = (far @ links).reshape(*values.shape[:-1], len(far) * len(degrees))
    return matrix.astype(values.dtype) @ xp.concatenate([cells, links], -1)


def by_neighbour(values: Values, degrees: np.ndarray, matrix: Transfer) -> Values:
    """The variables of "pa" on `Degrees`: for each degree, a column for each neighbour's state."""
    alone, matrix = int(degrees[0] == 0), matrix.astype(values.dtype)
    rows: Values = matrix @ values
    shape = (*rows.shape[:-1], len(degrees) - alone, matrix.shape[1])
    linked = rows[..., alone:].reshape(shape) @ matrix.T
    parts = [rows[..., :alone], linked.reshape(*shape[:-2], shape[-2] * len(matrix))]
    return checks.numpy_for(values).concatenate(parts, -1)
