"""A search by an optimiser of optax."""

import functools
import math
from collections.abc import Callable
from typing import NoReturn, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxbin.core import checks
from jaxbin.core.programs import compiler_options
from jaxbin.fitting.gauss_newton import gauss_newton
from jaxbin.fitting.search import Evaluate, Trial, Vector, shortest_step

Optimizer: TypeAlias = optax.GradientTransformationExtraArgs


class Searching(Protocol):
    """What an optimiser needs of a `Search`."""

    @property
    def best(self) -> Trial: ...
    @property
    def finished(self) -> bool: ...
    @property
    def evaluate(self) -> Evaluate: ...
    def record(self, trial: Trial | None) -> None: ...


class _SearchesLines(Exception):
    """An optimiser has asked for the loss at a point of its own."""


def as_optimizer(optimizer: object) -> Optimizer | None:
    """A user's argument, as an optimiser that takes the loss too."""
    if optimizer is None:
        return None
    if isinstance(optimizer, optax.MultiSteps):
        return Optimizer(optimizer.init, optimizer.update)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"optimizer must be one of optax's, such as optax.adam(0.05), not {optimizer!r:.80}."
        )
    return optax.with_extra_args_support(optimizer)


def follow_optimizer(search: Searching, optimizer: Optimizer) -> None:
    """Run the search with an optimiser's steps. Only `gauss_newton` is told the Jacobian."""
    evaluate = _remembering_the_last(search.evaluate)
    update = _updater(optimizer, _differentiable_loss(evaluate))
    trial, moved = search.best, False
    state = optimizer.init(jnp.asarray(trial.coordinates))
    while not search.finished:
        step, state = update(state, trial)
        # Warm-up schedules and accumulated gradients wait for some steps.
        if np.abs(step).max() <= (0 if moved else shortest_step()):
            search.record(None)
        elif reached := _advance(evaluate, trial.coordinates, np.asarray(step, float)):
            search.record(trial := reached)
            moved = True
        else:
            return


def _remembering_the_last(evaluate: Evaluate) -> Evaluate:
    """A line search ends on the point that the next step starts from."""
    last: Trial | None = None

    def remembering(coordinates: Vector) -> Trial | None:
        nonlocal last
        rounding = 4 * np.finfo(checks.float_dtype()).eps
        if last is None or not np.allclose(coordinates, last.coordinates, rounding, 0):
            last = evaluate(coordinates)
        return last

    return remembering


def _differentiable_loss(evaluate: Evaluate) -> Callable[[Array], Array]:
    """Line searches differentiate the loss, whose gradient each trial already has."""

    def value_and_gradient(point: Array) -> tuple[Array, Array]:
        with jax.disable_jit(False):
            trial = evaluate(np.asarray(point, float))
        if trial is None:
            return jnp.asarray(math.inf), jnp.zeros_like(point)
        return jnp.asarray(trial.loss), jnp.asarray(trial.gradient)

    loss = jax.custom_vjp(lambda point: value_and_gradient(point)[0])
    loss.defvjp(value_and_gradient, lambda gradient, weight: (weight * gradient,))
    return lambda point: loss(point)


def _updater(
    optimizer: Optimizer, loss: Callable[[Array], Array]
) -> Callable[[optax.OptState, Trial], tuple[Array, optax.OptState]]:
    """The optimiser's update. A line search runs uncompiled, so that its points are concrete."""
    searches_lines = False

    def update(state: optax.OptState, trial: Trial) -> tuple[Array, optax.OptState]:
        nonlocal searches_lines
        known: dict[str, Vector | None] = {"value": np.asarray(trial.loss), "grad": trial.gradient}
        if optimizer is gauss_newton():  # optax's line searches refuse what they do not know
            known |= {"residuals": trial.residuals, "jacobian": trial.jacobian}
        if not searches_lines:
            try:
                return _compiled_update()(optimizer, state, trial.coordinates, known)
            except _SearchesLines:
                searches_lines = True
        point, arrays = jax.tree.map(jnp.asarray, (trial.coordinates, known))
        with jax.disable_jit():
            return optimizer.update(arrays["grad"], state, point, value_fn=loss, **arrays)

    return update


@functools.cache
def _compiled_update() -> Callable[..., tuple[Array, optax.OptState]]:
    """An update is too small to repay the compiler's optimiser."""
    return jax.jit(_update, static_argnums=0, compiler_options=compiler_options(optimise=False))


def _update(
    optimizer: Optimizer, state: optax.OptState, point: Array, known: dict[str, Array]
) -> tuple[optax.Updates, optax.OptState]:
    def no_loss(point: Array) -> NoReturn:
        raise _SearchesLines

    return optimizer.update(known["grad"], state, point, value_fn=no_loss, **known)


def _advance(evaluate: Evaluate, coordinates: Vector, step: Vector) -> Trial | None:
    """The trial after a step, which is halved until the theory has an answer there."""
    while shortest_step() <= np.abs(step).max() < math.inf:
        if trial := evaluate(coordinates + step):
            return trial
        step = step / 2
    return None
