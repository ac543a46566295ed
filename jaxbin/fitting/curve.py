"""What predicts: a theory at the data's points, as a function of the unknowns."""

import dataclasses
import functools
from collections.abc import Hashable, Iterator

import diffrax
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbin.core.compilation import compiled
from jaxbin.core.status import Status
from jaxbin.core.tracing import TracedFunction, trace
from jaxbin.fitting.guess import Guess, Unknowns
from jaxbin.fitting.parts import Linearisation, Observable, Slope
from jaxbin.fitting.search import Vector
from jaxbin.models._base import Model
from jaxbin.models._duration import Duration, is_duration
from jaxbin.models._entries import entries
from jaxbin.models._parameters import with_array_leaves
from jaxbin.models._stages import stages_needed, with_max_stages
from jaxbin.models._timed_moves import has_durations

_BYTES_FOR_A_VARIABLE = 500


@dataclasses.dataclass(frozen=True)
class Curve:
    """The `Predictor` that differentiates an `observable`.

    With `settings` it solves once for each of their values. `places` says where the data's points
    are among all the numbers that this gives, unless they are just those.
    """

    observable: Observable
    unknowns: Unknowns
    settings: dict[str, Float[np.ndarray, " settings"]] = dataclasses.field(default_factory=dict)
    places: Int[np.ndarray, " points"] | None = None

    @property
    def bytes_for_a_direction(self) -> int:
        points = self._output_size if self.places is None else self.places.size
        return _BYTES_FOR_A_VARIABLE * self.observable.variable_count + 40 * points

    def push(self, values: Vector, directions: Float[np.ndarray, "unknowns n"]) -> Linearisation:
        predict = self._traced(diffrax.ForwardMode, values)
        parts = [_push(predict, values, row, directions) for row in self._rows]
        predictions, slopes, statuses = zip(*parts, strict=True)
        return self._checked(predictions, self._picked(np.vstack(slopes, dtype=float)), statuses)

    def pull(self, values: Vector, slope: Slope) -> Linearisation:
        predict = self._traced(diffrax.RecursiveCheckpointAdjoint, values)
        rows = zip(self._rows, self._for_each_solve(slope), strict=True)
        parts = [_pull(predict, values, *row) for row in rows]
        predictions, slopes, statuses = zip(*parts, strict=True)
        return self._checked(predictions, np.sum(slopes, axis=0, dtype=float), statuses)

    def _picked(self, outputs: np.ndarray) -> np.ndarray:
        return outputs if self.places is None else outputs[self.places]

    def _for_each_solve(self, slope: Slope) -> list[Slope]:
        """A slope that is to be split must be linear in its arrays, which follow the points."""
        if self.places is None and not self.settings:
            return [slope]
        places = self._picked(np.arange(self._output_size))
        leaves, structure = jax.tree.flatten(slope)
        spread = [np.bincount(places, leaf, self._output_size) for leaf in leaves]
        rows = np.reshape(spread, (len(leaves), len(self._rows), -1)).swapaxes(0, 1)
        return [jax.tree.unflatten(structure, row) for row in rows]

    def _checked(
        self, predictions: tuple[Array, ...], slopes: np.ndarray, statuses: tuple[Array, ...]
    ) -> Linearisation:
        prediction = self._picked(np.hstack(predictions, dtype=float))
        failures = list(filter(None, map(int, statuses)))
        finite = np.isfinite(prediction).all() and np.isfinite(slopes).all()
        status = failures[0] if failures else Status.OK if finite else Status.FAILED
        return Linearisation(prediction, slopes, status)

    @functools.cached_property
    def _rows(self) -> Float[np.ndarray, "solves parameters"]:
        """The settings of each solve. A time series takes one solve, which has none."""
        return np.column_stack(list(self.settings.values())) if self.settings else np.zeros((1, 0))

    @property
    def _output_size(self) -> int:
        return len(self._rows) * self.observable.size

    @functools.cached_property
    def _programs(self) -> dict[Hashable, TracedFunction]:
        return {}

    @functools.cached_property
    def _stages(self) -> dict[str, int]:
        """The stages that each `Duration` which varies has been given so far."""
        return {}

    def _traced(self, mode: type[diffrax.AbstractAdjoint], values: Vector) -> TracedFunction:
        """The prediction, with enough stages for these values. They double, to compile seldom."""
        named, given = self.unknowns.by_name(values), self.unknowns.given
        for key in self.settings:
            if is_duration(whole := getattr(given.model, name := key.partition(".")[0])):
                named.setdefault(name, whole)
        for name, duration in named.items():
            if is_duration(duration) and name not in given.of_data:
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
        count, (model, initial, of_data) = len(self.unknowns), self.unknowns.given
        model = with_array_leaves(model)
        for name, stages in self._stages.items():
            model = model.replace(**{name: with_max_stages(getattr(model, name), stages)})
        # A traced duration takes all its stages, so then only what varies is traced.
        fixed = model if isinstance(model, Model) and has_durations(model) else None

        def predict(given: Guess, x: Array) -> tuple[Array, Array]:
            guess = self.unknowns.at(x[:count], given._replace(model=fixed or given.model))
            if self.settings:
                settings = dict(zip(self.settings, x[count:], strict=True))
                guess = guess._replace(model=guess.model.replace(**settings))
            return self.observable(guess, adjoint)

        initial = np.asarray(initial, float) if np.isscalar(initial) else initial
        of_data = jax.tree.map(np.asarray, of_data)
        return trace(predict, Guess(model, initial, of_data), (count + len(self.settings),))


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
    predict: TracedFunction, values: Array, setting: Array, slope: Slope
) -> tuple[Array, Array, Array]:
    at = functools.partial(_at_setting, predict, setting)
    prediction, back, status = jax.vjp(at, values, has_aux=True)
    return prediction, back(slope(prediction))[0], status


def _at_setting(predict: TracedFunction, setting: Array, values: Array) -> tuple[Array, Array]:
    return predict(jax.numpy.concatenate([values, setting]))
