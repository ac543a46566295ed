"""Many runs of the exact process, on all cores."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxbin.core.seeds import Seed, seed_sequence
from jaxbin.simulation.rng import generators
from jaxbin.simulation.runs import share_runs
from jaxbin.sir import _kernels
from jaxbin.sir._model import SIR
from jaxbin.sir._population import Population

_POPULATIONS, _EVENTS = 0, 1
_LARGEST_BLOCK = 256
_BLOCK_COST = 2**18

Block = Callable[[slice, np.random.Generator, np.ndarray, np.ndarray, np.ndarray], None]


def exact_final_sizes(
    model: SIR,
    population: Population,
    runs: int,
    seed: Seed,
    threads: int | None,
    progress: bool | None,
) -> Float[np.ndarray, " runs"]:
    """The share ever infected in each run."""
    degrees, sizes = population.degrees.degrees, np.zeros(runs)
    strength = float(model.beta / model.recovery) / population.size

    def block(
        rows: slice,
        generator: np.random.Generator,
        s: np.ndarray,
        i: np.ndarray,
        signal: np.ndarray,
    ) -> None:
        _kernels.sample_final_sizes(generator, strength, degrees, s, i, sizes[rows], signal)

    _in_blocks(block, population, degrees.size, runs, seed, threads, progress)
    return sizes / population.size


def exact_paths(
    model: SIR,
    population: Population,
    ts: np.ndarray,
    paths: Float[np.ndarray, "runs rows times"],
    seed: Seed,
    threads: int | None,
    progress: bool | None,
) -> Float[np.ndarray, " runs"]:
    """Fill `paths` with the shares S, I, λ and perhaps i_k. Returns each run's s_k at degree 0."""
    degrees, runs = population.degrees.degrees, len(paths)
    rngs, unlinked = generators(seed, runs, _EVENTS), np.zeros(runs)
    rates = float(model.beta) / population.size, float(model.recovery)

    def block(
        rows: slice, _: np.random.Generator, s: np.ndarray, i: np.ndarray, signal: np.ndarray
    ) -> None:
        unlinked[rows] = s[:, 0] * (degrees[0] == 0)
        _kernels.sample_paths(rngs[rows], *rates, degrees, s, i, ts, paths[rows], signal)

    _in_blocks(block, population, degrees.size + population.size, runs, seed, threads, progress)
    paths /= population.size
    return unlinked / population.size


def _in_blocks(
    block: Block,
    population: Population,
    cost: int,
    runs: int,
    seed: Seed,
    threads: int | None,
    progress: bool | None,
) -> None:
    """Draw populations for blocks of runs, each of about this `cost`, and hand them to `block`.

    A block has its own stream and a length that only the cost decides, so a run depends neither
    on the threads nor on how many runs follow it.
    """
    length = min(max(_BLOCK_COST // cost, 1), _LARGEST_BLOCK)

    def work(first: int, last: int, signal: np.ndarray) -> None:
        for start in range(first + -first % length, last, length):
            if _kernels.stopped(signal):
                return
            generator = np.random.default_rng(seed_sequence(seed, _POPULATIONS, start))
            susceptible, infected = (c[: runs - start] for c in population.draw(generator, length))
            block(slice(start, start + length), generator, susceptible, infected, signal)

    share_runs(work, runs, threads=threads, progress=progress, description="epidemics")
