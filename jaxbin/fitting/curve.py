"""What predicts: the theory at the data's points, as a function of the unknowns."""

import dataclasses
import functools
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import diffrax
import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxbin.core.compilation import compiled
from jaxbin.core.status import Status
from jaxbin.core.tracing import TracedFunction, trace
from jaxbin.fitting.search import Points, Vector
from jaxbin.fitting.theory import AnyTheory
from jaxbin.fitting.unknowns import Block, Unknown, blocks_of
from jaxbin.models._base import Model
from jaxbin.models._duration import Duration, is_duration
from jaxbin.models._entries import entries
from jaxbin.models._parameters import Parametrised, parameters, with_array_leaves
from jaxbin.models._stages import stages_needed, with_max_stages
from jaxbin.models._timed_moves import has_durations
from jaxbin.networks.degrees import Degrees
from jaxbin.networks.groups import Groups
from jaxbin.networks.links import Links

_BYTES_FOR_A_VARIABLE = 500


class Linearisation(NamedTuple):
    """The prediction and some of its derivatives, which mean nothing unless `status` is OK."""

    prediction: Points
    slopes: np.ndarray
    status: int


@dataclasses.dataclass(frozen=True)
class Curve:
    """`quantity` at the times `ts` or, without them, in the steady state at each of `settings`.

    For densities by group, `picks` has the time or the setting of each point, and its group.
    """

    theory: AnyTheory
    network: Degrees | Groups | Links
    initial: PyTree
    ts: Float[np.ndarray, " times"] | None
    settings: dict[str, Float[np.ndarray, " settings"]]
    quantity: str
    unknowns: tuple[Unknown, ...]
    picks: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def names(self) -> list[str]:
        """What to call each unknown."""
        return [unknown.label for unknown in self.unknowns]

    @functools.cached_property
    def blocks(self) -> list[Block]:
        """The unknowns, gathered by the array that they are in."""
        return blocks_of(self.unknowns, _given(self.theory.model, self.initial))

    @functools.cached_property
    def places(self) -> Int[np.ndarray, " points"]:
        """Where the data's points are among all that the theory gives."""
        if self.picks is None:
            return np.arange(self._output_size)
        return self.picks[0] * self._group_count + self.picks[1]

    @property
    def bytes_for_a_direction(self) -> int:
        """The memory that `push` takes for each of its directions."""
        variables = self.theory.variable_count(self.network)
        return _BYTES_FOR_A_VARIABLE * variables + 40 * self.places.size

    def start(self) -> Vector:
        """The values that the unknowns have in the model."""
        given, start = _given(self.theory.model, self.initial), np.empty(len(self.unknowns))
        for block in self.blocks:
            start[block.positions] = block.of(given[block.name])
        return start

    def by_name(
        self, values: Vector | Array, rest: dict[str, PyTree] | None = None
    ) -> dict[str, PyTree]:
        """The parameters that hold the unknowns, with `values` in their places."""
        rest = rest or _given(self.theory.model, self.initial)
        named = {block.name: rest[block.name] for block in self.blocks}
        for block in self.blocks:
            named[block.name] = block.set(named[block.name], values)
        return named

    def at(
        self, values: Vector | Array, rest: tuple[Parametrised, PyTree] | None = None
    ) -> tuple[PyTree, PyTree]:
        """The model and the initial condition for these values of the unknowns."""
        model, initial = rest or (self.theory.model, self.initial)
        named = self.by_name(values, _given(model, initial))
        initial = named.pop("initial", initial)
        return model.replace(**named), initial

    def push(self, values: Vector, directions: Float[np.ndarray, "unknowns n"]) -> Linearisation:
        """The slopes J·`directions`, in forward mode. J is the Jacobian of the prediction."""
        predict = self._traced(diffrax.ForwardMode, values)
        parts = [_push(predict, values, row, directions) for row in self._rows]
        predictions, slopes, statuses = zip(*parts, strict=True)
        return self._checked(predictions, np.vstack(slopes, dtype=float)[self.places], statuses)

    def pull(self, values: Vector, offset: Points, scale: Points) -> Linearisation:
        """The slopes Jᵀ·(`offset` + `scale`·prediction), in reverse mode."""
        offsets, scales = (
            np.bincount(self.places, weights, self._output_size).reshape(len(self._rows), -1)
            for weights in (offset, scale)
        )
        rows = zip(self._rows, offsets, scales, strict=True)
        predict = self._traced(diffrax.RecursiveCheckpointAdjoint, values)
        parts = [_pull(predict, values, *row) for row in rows]
        predictions, slopes, statuses = zip(*parts, strict=True)
        return self._checked(predictions, np.sum(slopes, axis=0, dtype=float), statuses)

    def _checked(
        self, predictions: tuple[Array, ...], slopes: np.ndarray, statuses: tuple[Array, ...]
    ) -> Linearisation:
        prediction = np.hstack(predictions, dtype=float)[self.places]
        failures = list(filter(None, map(int, statuses)))
        finite = np.isfinite(prediction).all() and np.isfinite(slopes).all()
        status = failures[0] if failures else Status.OK if finite else Status.FAILED
        return Linearisation(prediction, slopes, status)

    @functools.cached_property
    def _rows(self) -> Float[np.ndarray, "solves parameters"]:
        """The settings of each solve. A time series takes one solve, which has none."""
        return np.column_stack(list(self.settings.values())) if self.settings else np.zeros((1, 0))

    @property
    def _group_count(self) -> int:
        by_group = self.picks is not None and isinstance(self.network, Groups)
        return len(self.network._labels) if by_group else 1  # type: ignore[union-attr]

    @property
    def _output_size(self) -> int:
        return len(self._rows if self.ts is None else self.ts) * self._group_count

    @functools.cached_property
    def _programs(self) -> dict[Hashable, TracedFunction]:
        return {}

    @functools.cached_property
    def _stages(self) -> dict[str, int]:
        """The stages that each `Duration` which varies has been given so far."""
        return {}

    def _traced(self, mode: type[diffrax.AbstractAdjoint], values: Vector) -> TracedFunction:
        """The prediction, with enough stages for these values. They double, to compile seldom."""
        named = self.by_name(values)
        for key in self.settings:
            if is_duration(whole := getattr(self.theory.model, name := key.partition(".")[0])):
                named.setdefault(name, whole)
        for name, duration in named.items():
            if is_duration(duration):
                needed = max(map(stages_needed, self._at_settings(name, duration)))
                enough = min(1 << max(needed - 1, 1).bit_length(), duration.max_stages)
                self._stages[name] = max(self._stages.get(name, 0), enough)
        if (variant := (mode, *self._stages.items())) not in self._programs:
            self._programs[variant] = self._trace(mode())
        return self._programs[variant]

    def _at_settings(self, name: str, duration: Duration) -> Iterator[Duration]:
        known = entries(name, duration)
        for row in self._rows:
            for key, value in zip(self.settings, row, strict=True):
                duration = known[key].set(duration, value) if key in known else duration
            yield duration

    def _trace(self, adjoint: diffrax.AbstractAdjoint) -> TracedFunction:
        """Traced afresh for each fit, so that it holds what the rates read now."""
        count, model = len(self.unknowns), with_array_leaves(self.theory.model)
        for name, stages in self._stages.items():
            model = model.replace(**{name: with_max_stages(getattr(model, name), stages)})
        # A traced duration takes all its stages, so then only what varies is traced.
        fixed = model if isinstance(model, Model) and has_durations(model) else None

        def predict(given: tuple[Parametrised, PyTree], x: Array) -> tuple[Array, Array]:
            model, initial = self.at(x[:count], (fixed or given[0], given[1]))
            if self.settings:
                model = model.replace(**dict(zip(self.settings, x[count:], strict=True)))
            return self.theory.predict(
                model, self.network, initial, self.ts, self.quantity, adjoint
            )

        initial = np.asarray(self.initial, float) if np.isscalar(self.initial) else self.initial
        return trace(predict, (model, initial), (count + len(self.settings),))


def _given(model: Parametrised, initial: PyTree) -> dict[str, PyTree]:
    return {"initial": initial} | parameters(model)


@compiled
def _push(
    predict: TracedFunction, values: Array, setting: Array, directions: Array
) -> tuple[Array, Array, Array]:
    def along(direction: Array) -> tuple[Array, Array, Array]:
        at = functools.partial(_at_setting, predict, setting)
        return jax.jvp(at, (values,), (direction,), has_aux=True)

    return jax.vmap(along, 1, (None, 1, None))(directions)


@compiled
def _pull(
    predict: TracedFunction, values: Array, setting: Array, offset: Array, scale: Array
) -> tuple[Array, Array, Array]:
    at = functools.partial(_at_setting, predict, setting)
    prediction, back, status = jax.vjp(at, values, has_aux=True)
    return prediction, back(offset + scale * prediction)[0], status


def _at_setting(predict: TracedFunction, setting: Array, values: Array) -> tuple[Array, Array]:
    return predict(jax.numpy.concatenate([values, setting]))
