"""Many runs of a diffusion, side by side.

Most runs die within a few steps and some last for thousands. So the runs advance a stretch at a
time in a fixed number of slots, and a run that has ended gives its slot to the next.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbin.core.progress import progress_bar
from jaxbin.core.seeds import Seed, as_key, seed_sequence
from jaxbin.core.status import SolverError, Status
from jaxbin.sir._diffusions import Diffusion
from jaxbin.sir._population import Population

_MOST_LANES, _MOST_STEPS = 64, 128
_VARIABLES_AT_ONCE, _VALUES_IN_A_STRETCH = 2**11, 2**20
SUSCEPTIBLE, INFECTED, LAM = range(3)


class Stretch(NamedTuple):
    """Some steps of one run: their times, and rows of S, I, λ and perhaps i_k."""

    run: int
    ts: Float[np.ndarray, " steps"]
    rows: Float[np.ndarray, "rows steps"]

    @property
    def ended(self) -> bool:
        """Whether the epidemic is over."""
        return self.rows[LAM, -1] <= 0


class Sampler(NamedTuple):
    """The runs of a diffusion. A seed fixes each of them, whichever slot it is in."""

    diffusion: Diffusion
    population: Population
    runs: int
    dt: float
    seed: Seed
    progress: bool | None

    def final_sizes(self) -> Float[np.ndarray, " runs"]:
        """The share ever infected in each run."""
        sizes = np.empty(self.runs)
        for stretch in self._stretches(np.inf, by_degree=False):
            sizes[stretch.run] = 1 - stretch.rows[SUSCEPTIBLE, -1]
        return np.clip(sizes, 0, 1)

    def fill(self, paths: Float[np.ndarray, "runs rows times"], ts: np.ndarray) -> None:
        """Write the shares S, I, λ, and i_k if there is room, into `paths`."""
        recovery = float(self.diffusion.model.recovery)
        for stretch in self._stretches(ts[-1], by_degree=paths.shape[1] > 3):
            path, steps, rows = paths[stretch.run], stretch.ts, stretch.rows
            first, last = np.searchsorted(ts, steps[[0, -1]])
            if first < last:
                after = np.searchsorted(steps, ts[first:last], side="right")
                weight = (steps[after] - ts[first:last]) / (steps[after] - steps[after - 1])
                path[:, first:last] = rows[:, after] + weight * (
                    rows[:, after - 1] - rows[:, after]
                )
            if stretch.ended:
                # Nobody is infected any more, and whoever still counts as a case recovers.
                path[:, last:] = rows[:, -1:] * np.exp(-recovery * (ts[last:] - steps[-1]))
                path[SUSCEPTIBLE, last:], path[LAM, last:] = rows[SUSCEPTIBLE, -1], 0.0
        np.maximum(paths, 0, out=paths)

    def _stretches(self, until: float, by_degree: bool) -> Iterator[Stretch]:
        """Every stretch of every run, until the run ends or its time passes `until`."""
        waiting, key, dt = self._starts(), as_key(self.seed), jnp.asarray(self.dt)
        _, template = next(self._starts())
        count = sum(part.size for part in template)
        width = min(max(_VARIABLES_AT_ONCE // count, 1), _MOST_LANES)
        steps = min(max(_VALUES_IN_A_STRETCH // count, 1), _MOST_STEPS)
        t, y = np.zeros(width), tuple(np.zeros((width, *part.shape)) for part in template)
        labels = np.zeros((width, 2), np.uint32)  # the run in each slot, and its stretch
        free = set(range(width))
        with progress_bar(self.runs, "epidemics", self.progress) as bar:
            while True:
                for slot, (run, start) in zip(sorted(free), waiting, strict=False):
                    free.remove(slot)
                    t[slot], labels[slot] = 0.0, (run, 0)
                    for part, value in zip(y, start, strict=True):
                        part[slot] = value
                if len(free) == width:
                    return
                moved = _advance(self.diffusion, t, y, labels, key, dt, steps, by_degree)
                (t, y), ts, rows = jax.tree.map(np.array, moved)
                if not np.isfinite(rows).all():
                    raise SolverError(
                        "The diffusion overflowed. Use level='exact'.", Status.DIVERGED
                    )
                labels[:, 1] += 1
                for slot in set(range(width)) - free:
                    yield (stretch := Stretch(labels[slot, 0], ts[slot], rows[slot]))
                    if stretch.ended or t[slot] > until:
                        free.add(slot)
                        bar.update()

    def _starts(self) -> Iterator[tuple[int, tuple[np.ndarray, ...]]]:
        generator = np.random.default_rng(seed_sequence(self.seed))
        k, size = self.population.degrees.degrees, self.population.size
        for run in range(self.runs):
            [cases] = self.population.draw_cases(generator, 1)
            yield run, self.diffusion.start(cases / size, np.asarray(k @ cases / size))


@eqx.filter_jit
def _advance(
    diffusion: Diffusion,
    t: ArrayLike,
    y: tuple[ArrayLike, ...],
    labels: ArrayLike,
    key: Array,
    dt: Array,
    steps: int,
    by_degree: bool,
) -> tuple[Any, Array, Array]:
    def observe(y: tuple[Array, ...]) -> Array:
        totals = jnp.stack(diffusion.totals(y)[:3])
        return jnp.concatenate([totals, y[1]]) if by_degree else totals

    def slot(t: Array, y: tuple[Array, ...], label: Array) -> tuple[Any, Array, Array]:
        own_key = jax.random.fold_in(jax.random.fold_in(key, label[0]), label[1])

        # A step is a map of its own length, and in part exact, so there is no equation to solve.
        def step(run: Any, number: Array) -> tuple[Any, Any]:
            return diffusion.step(run, dt, jax.random.fold_in(own_key, number)), run

        ts, ys = jax.lax.scan(step, (t, y), jnp.arange(steps + 1, dtype=jnp.uint32))[1]
        return (ts[-1], tuple(part[-1] for part in ys)), ts, jax.vmap(observe, out_axes=1)(ys)

    return eqx.filter_vmap(slot)(t, y, labels)
