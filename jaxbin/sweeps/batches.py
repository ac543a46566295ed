"""Theory at many points at once: one trace, under `vmap`, on all of this process's devices."""

import contextlib
import functools
import math
import re
import threading
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend import core
from jax.sharding import Mesh, PartitionSpec

from jaxbin.core import checks
from jaxbin.core.programs import compiler_options, kept_program
from jaxbin.core.versions import jaxprs_in_params
from jaxbin.sweeps.job import Job
from jaxbin.sweeps.outcomes import Outcomes, merge, succeeded

# On a CPU a wider batch leaves the cache, and is slower for each point. An accelerator needs width.
_WIDEST = {"cpu": 8}
_WIDEST_ELSEWHERE = 8192
_BYTES_PER_DEVICE = 2**29
_LIVE_ARRAYS = 32
_FEWEST_BATCHES = 8

# From 200,000 operations on, jaxlib shares a batch of factorisations among XLA's threads, and the
# thread that does so waits for the others. If every thread is such a one, none ever wakes. So on a
# CPU, programs with factorisations of even half that size take turns, on one device.
_SHARED_OPERATIONS = 100_000
_FACTORISATIONS = re.compile(
    "lu|cholesky|(triangular|tridiagonal)_solve|tridiagonal|qr|geq.*|householder_product|ormqr"
    "|eigh?|svd|schur|hessenberg"
)
_TURN = threading.Lock()


class Program:
    """The analysis as a function of the batched axes, for one row of `Grid.groups`."""

    def __init__(self, job: Job, point: int) -> None:
        self._job = job
        fixed = job.values(point)
        example = {name: column[0] for name, column in self._columns([point]).items()}

        def call(varying: dict[str, Any]) -> Any:
            values = job.call(fixed | varying)
            self._names = list(values)
            traced, self._constants = eqx.partition(list(values.values()), checks.is_traced)
            return traced

        self._jaxpr, shapes = jax.make_jaxpr(call, return_shape=True)(example)
        self._structure = jax.tree.structure(shapes)

    @functools.cached_property
    def width(self) -> int:
        """How many points one device takes at once.

        It does not depend on the number of devices, so neither does the rounding of any result.
        """
        points = self._job.grid.groups(self._job.batched).shape[1]
        widest = _WIDEST.get(jax.default_backend(), _WIDEST_ELSEWHERE)
        return max(1, min(self._affordable, widest, math.ceil(points / _FEWEST_BATCHES)))

    @property
    def batch_size(self) -> int:
        """How many points all devices take at once."""
        return self.width * len(self._devices)

    @property
    def _devices(self) -> list[Any]:
        return jax.local_devices()[: 1 if self._takes_turns else None]

    @property
    def at_once(self) -> int:
        """How many batches may run side by side: a lone CPU device gives each about one core."""
        alone = jax.default_backend() == "cpu" and jax.local_device_count() == 1
        return max(1, self._affordable // self.width) if alone and not self._takes_turns else 1

    @functools.cached_property
    def _takes_turns(self) -> bool:
        operations = (
            self.width * operand.aval.size * max(operand.aval.shape[-2:], default=1)
            for equation in _equations(self._jaxpr.jaxpr, set())
            if _FACTORISATIONS.fullmatch(equation.primitive.name)
            for operand in equation.invars
        )
        return jax.default_backend() == "cpu" and max(operations, default=0) >= _SHARED_OPERATIONS

    @functools.cached_property
    def _affordable(self) -> int:
        sizes = (
            8 * math.prod(getattr(variable.aval, "shape", ()))
            for equation in _equations(self._jaxpr.jaxpr, set())
            for variable in equation.outvars
        )
        return _BYTES_PER_DEVICE // (_LIVE_ARRAYS * max([1, *sizes]))

    def run(self, points: np.ndarray) -> Outcomes:
        """The outcomes of points of this program's row."""
        self._job.require_room(self._jaxpr.out_avals)
        refusals = {point: self._job.refusal(point) for point in points}
        parts = [refusal for refusal in refusals.values() if refusal]
        valid = [point for point, refusal in refusals.items() if not refusal]
        step = self.batch_size
        for start in range(0, len(valid), step):
            batch = valid[start : start + step]
            try:
                parts.append(self._evaluate(batch, step))
            except Exception:
                # A run-time check ends the whole batch, as does a step that vmap cannot map.
                # Alone, only the points at fault fail, each with its own error.
                parts.extend(map(self._job.run, batch))
        return merge(parts)

    def _evaluate(self, points: list[int], step: int) -> Outcomes:
        # Repeating the last point fills the batch, so that one compilation serves them all.
        columns = self._columns(points + points[-1:] * (step - len(points)))
        with _TURN if self._takes_turns else contextlib.nullcontext():
            results = jax.device_get(self._mapped(columns))
        arrays = [np.array(array[: len(points)]) for array in results]
        constants = jax.tree.map(lambda c: np.stack([c] * len(points)), self._constants)
        values = eqx.combine(jax.tree.unflatten(self._structure, arrays), constants)
        return succeeded(points, dict(zip(self._names, values, strict=True)))

    def _columns(self, points: list[int]) -> dict[str, np.ndarray]:
        rows = [self._job.grid.values(point) for point in points]
        columns = {
            name: np.array([row[name] for row in rows], checks.float_dtype())
            for name in self._job.batched
        }
        seeds = self._job.seeds
        return columns if seeds is None else columns | {"seed": seeds[points].astype(np.int32)}

    @functools.cached_property
    def _mapped(self) -> Callable[[dict[str, np.ndarray]], list[jax.Array]]:
        def one_point(varying: dict[str, Any]) -> list[jax.Array]:
            return core.jaxpr_as_fun(self._jaxpr)(*jax.tree.leaves(varying))

        batch = jax.vmap(one_point)
        if len(self._devices) > 1:
            # Under shard_map each device ends its loops without waiting for the others.
            mesh, split = Mesh(self._devices, "points"), PartitionSpec("points")
            batch = jax.shard_map(
                batch, mesh=mesh, in_specs=split, out_specs=split, check_vma=False
            )
            return jax.jit(batch, compiler_options=compiler_options(parallel=True))
        example = self._columns([0] * self.batch_size)
        return kept_program(batch, [example], (True, self.at_once == 1))


class Runner:
    """Runs the points of one job in this process. What it compiles ends with that sweep."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self._programs: dict[int, Program | None] = {}
        self._lock = threading.Lock()

    def program(self, row: int) -> Program | None:
        """The program for the row that starts at the point `row`, if it can be traced."""
        with self._lock:
            if row not in self._programs and self.job.batched:
                self._programs[row] = None
                # Nothing is hidden: an error that is not due to tracing comes again at each point.
                with contextlib.suppress(Exception):
                    self._programs[row] = Program(self.job, row)
            return self._programs.get(row)

    def run(self, row: int, points: np.ndarray) -> Outcomes:
        """The outcomes of some points of one row."""
        if program := self.program(row):
            return program.run(points)
        return merge([self.job.run(point) for point in points])


def _equations(jaxpr: core.Jaxpr, seen: set[int]) -> Iterator[Any]:
    """Every operation of the computation, those inside its loops and calls too."""
    if id(jaxpr) in seen:
        return
    seen.add(id(jaxpr))
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner, seen)
