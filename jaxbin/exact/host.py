"""The mean of the runs as a function that JAX can trace, batch and differentiate.

Concrete values are computed at once. Traced ones go to the host by a callback.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NoReturn, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxbin.core import checks
from jaxbin.exact.averages import Averages, averages, shapes_of
from jaxbin.exact.request import Inputs, Setting
from jaxbin.exact.scores import Leaves
from jaxbin.exact.slopes import Slopes
from jaxbin.models._base import PairModel
from jaxbin.numerics.either_mode import linear_map

T = TypeVar("T")


@eqx.filter_custom_jvp
def mean_of_runs(inputs: Inputs, *, setting: Setting) -> Averages[Array]:
    """The `averages`. Their errors have no derivative."""
    arrays, rest = eqx.partition(inputs, eqx.is_array)
    shapes = shapes_of(setting, len(inputs.ts))
    return _on_host(lambda given: averages(setting, eqx.combine(given, rest)), shapes, arrays)


@mean_of_runs.def_jvp
def _differentiate(
    primals: tuple[Inputs], tangents: tuple[Inputs], *, setting: Setting
) -> tuple[Averages[Array], Averages[Array | None]]:
    if isinstance(model := primals[0].model, PairModel):
        raise ValueError(
            f"Exact has no derivative for {type(model).__name__}, which has pair rates. Take a "
            "difference of two solves, as fit does; or use a Model, and put what depends on the "
            "neighbour into the weights of directed Links."
        )
    found = mean_of_runs(*primals, setting=setting)
    derivative = _Derivative(setting, primals[0], tangents[0], found)
    floats, structure = jax.tree.flatten(found[:3])
    given = (derivative.values, derivative.changes, floats)
    changes = linear_map(derivative.push, derivative.pull, *given)
    whole, groups, errors = jax.tree.unflatten(structure, changes)
    return found, Averages(whole, groups, errors, moves=None, status=None)


class _Derivative:
    """The linear map from changes of the varied inputs to those of the means and their errors."""

    def __init__(
        self, setting: Setting, inputs: Inputs, tangents: Inputs, found: Averages[Array]
    ) -> None:
        # JAX hands on Python's numbers as they are, both values and changes.
        inputs, tangents = jax.tree.map(_as_array, (inputs, tangents))
        arrays, self._rest = eqx.partition(inputs, eqx.is_array)
        self._setting, (self.values, self._structure) = setting, jax.tree.flatten((arrays, found))
        paths, structure = jax.tree_util.tree_flatten_with_path(arrays)
        changes = structure.flatten_up_to(eqx.filter(tangents, eqx.is_array))  # type: ignore[attr-defined]
        self._varied = [place for place, change in enumerate(changes) if change is not None]
        self.changes = [changes[place] for place in self._varied]
        self._names = [jax.tree_util.keystr(paths[place][0])[1:] for place in self._varied]
        self._outputs, self._outputs_structure = jax.tree.flatten(_shapes(found[:3]))

    def push(self, values: Leaves, changes: Leaves) -> Sequence[Array]:
        return _once(self._pushed, self._outputs, list(values), list(changes))

    def pull(self, values: Leaves, weights: Leaves) -> Sequence[Array]:
        shapes = _shapes([values[place] for place in self._varied])
        return _once(self._pulled, shapes, list(values), list(weights))

    def _slopes(self, values: Leaves) -> Slopes | None:
        """None if the runs failed, which their status says."""

        def with_leaves(leaves: Leaves) -> Inputs:
            replaced = dict(zip(self._varied, leaves, strict=True))
            every = [replaced.get(place, value) for place, value in enumerate(values)]
            return eqx.combine(jax.tree.unflatten(self._structure, every)[0], self._rest)

        found = jax.tree.unflatten(self._structure, values)[1]
        if found.status:
            return None
        in_initial = any(name.startswith("initial") for name in self._names)
        leaves = [values[place] for place in self._varied]
        return Slopes(self._setting, with_leaves, leaves, found, in_initial)

    def _pushed(self, values: Leaves, changes: Leaves) -> Leaves:
        blank = [np.full(each.shape, np.nan) for each in self._outputs]
        if (slopes := self._slopes(values)) is None:
            return blank
        means = jax.tree.leaves(slopes.pushed(changes))
        self._refuse(slopes.scores.unseen, "or")
        return blank if slopes.scores.unseen else means + blank[len(means) :]

    def _pulled(self, values: Leaves, weights: Leaves) -> Leaves:
        *of_means, of_errors = jax.tree.unflatten(self._outputs_structure, weights)
        if any(map(np.any, jax.tree.leaves(of_errors))):
            raise ValueError(
                "The standard errors of Exact have no derivative. Wrap them in "
                "jax.lax.stop_gradient."
            )
        slopes = self._slopes(values) if any(map(np.any, weights)) else None
        if slopes is None:
            return [np.zeros_like(values[place]) for place in self._varied]
        gradient = slopes.pulled(tuple(of_means))
        self._refuse(unseen := slopes.scores.unseen, "and")
        return [each + (np.nan if leaf in unseen else 0) for leaf, each in enumerate(gradient)]

    def _refuse(self, unseen: dict[int, str], word: str) -> None:
        if unseen and self._setting.throw:
            reason = next(iter(unseen.values()))
            names = [self._names[leaf] for leaf, each in unseen.items() if each == reason]
            raise ValueError(
                f"Exact cannot see the derivative in {f' {word} '.join(names)}: {reason}. With "
                "throw=False that derivative is NaN."
            )


def _as_array(leaf: object) -> object:
    return np.asarray(leaf) if isinstance(leaf, float) else leaf


def _shapes(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, jax.numpy.result_type(x)), tree)


def _on_host(function: Callable[..., PyTree], shapes: T, *arguments: PyTree) -> PyTree:
    """A function of NumPy arrays, whose result has these shapes."""

    def call(*given: PyTree) -> PyTree:
        with jax.core.eval_context():
            found = function(*jax.tree.map(np.asarray, given))
        return jax.tree.map(lambda value, like: np.asarray(value, like.dtype), found, shapes)

    if not checks.is_traced(arguments):
        return call(*arguments)
    return jax.pure_callback(call, shapes, *arguments, vmap_method="sequential")


def _once(function: Callable[..., PyTree], shapes: PyTree, *arguments: PyTree) -> PyTree:
    """`_on_host` for a first derivative, which refuses a second by name."""
    if not checks.is_traced(arguments):
        return jax.tree.map(jax.numpy.asarray, _on_host(function, shapes, *arguments))
    call = jax.custom_jvp(functools.partial(_on_host, function, shapes))
    call.defjvp(_refuse_a_second)
    return call(*arguments)


def _refuse_a_second(*_: object) -> NoReturn:
    raise TypeError(
        "Exact has first derivatives only. For a second, take a difference of two gradients, or "
        "use a closure with equations."
    )
