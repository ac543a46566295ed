"""Random numbers inside kernels. A generator `rng` is the four words of an SFC64 state.

numba's support for `np.random.Generator` calls through a pointer for each number, where these
functions are inlined. With it the event loop measured 1.1 to 1.3 times slower on the same SFC64,
and up to 1.5 times on NumPy's default generator.
"""

import math

import numpy as np

from jaxbin.core.seeds import Seed, seed_sequence
from jaxbin.simulation.jit import called, inlined

_LAYERS = 256
_TAIL = 7.69711747013104972  # where the ziggurat's lowest layer ends, for 256 layers of equal area


def generators(seed: Seed, runs: int, *stream: int) -> np.ndarray:
    """A generator for each run, shaped (runs, 4). A row does not depend on how many follow it.

    Work on a `.copy()` of a row: neighbouring rows share a cache line, which threads fight over.
    """
    return np.random.PCG64(seed_sequence(seed, *stream)).random_raw((runs, 4))


def spawn(rng: np.ndarray, runs: int) -> np.ndarray:
    """Generators for side runs. They are independent of `rng`, which moves on."""
    children = np.random.PCG64(rng).random_raw((runs + 1, 4))
    rng[:] = children[0]
    return children[1:]


@inlined
def bits(rng: np.ndarray) -> np.uint64:
    """64 random bits."""
    a, b, c, counter = rng[0], rng[1], rng[2], rng[3]
    word = a + b + counter
    rng[0] = b ^ (b >> np.uint64(11))
    rng[1] = c + (c << np.uint64(3))
    rng[2] = ((c << np.uint64(24)) | (c >> np.uint64(40))) + word
    rng[3] = counter + np.uint64(1)
    return word


@inlined
def uniform(rng: np.ndarray) -> float:
    """Uniform on [0, 1)."""
    return _fraction(bits(rng))


@inlined
def below(rng: np.ndarray, count: int) -> np.int64:
    """Uniform on 0 .. count − 1, to within count / 2^53."""
    return np.int64(uniform(rng) * count)


@inlined
def exponential(rng: np.ndarray) -> float:
    """Exponential with mean 1, by Marsaglia and Tsang's ziggurat."""
    while True:
        word = bits(rng)
        layer = np.int64(word & np.uint64(_LAYERS - 1))
        x = _fraction(word) * _WIDTHS[layer]
        if x < _WIDTHS[layer + 1]:
            return x
        if layer == 0:
            return _TAIL - math.log1p(-uniform(rng))
        low, high = _HEIGHTS[layer], _HEIGHTS[layer + 1]
        if low + uniform(rng) * (high - low) < math.exp(-x):
            return x


@called
def normal(rng: np.ndarray) -> float:
    """Standard normal, by rejection from an exponential."""
    while True:
        x = exponential(rng)
        if 2 * exponential(rng) > (x - 1) ** 2:
            return math.copysign(x, uniform(rng) - 0.5)


@called
def gamma(rng: np.ndarray, shape: float) -> float:
    """Gamma with scale 1, by Marsaglia and Tsang's method. A shape below 1 is raised by 1 first."""
    factor = math.exp(-exponential(rng) / shape) if shape < 1 else 1.0
    centre = shape + (shape < 1) - 1 / 3
    while True:
        x = normal(rng)
        step = x / math.sqrt(9 * centre)
        if step <= -1:
            continue
        level = uniform(rng)
        if level >= 1 - 0.0331 * x**4:  # below this bound, every draw is accepted
            # 1 − v + log v, for v = (1 + step)³, in a form that keeps its digits at large shapes.
            excess = 3 * (math.log1p(step) - step) - step * step * (3 + step)
            if level >= math.exp(x * x / 2 + centre * excess):
                continue
        return factor * centre * (1 + step) ** 3


@inlined
def _fraction(word: np.uint64) -> float:
    return np.int64(word >> np.uint64(11)) * 2.0**-53  # type: ignore[return-value]


def _ziggurat() -> np.ndarray:
    """The widths of layers of equal area that cover exp(−x). The first stands for the tail too."""
    area = (_TAIL + 1) * math.exp(-_TAIL)
    widths = [_TAIL + 1, _TAIL]
    while len(widths) < _LAYERS:
        widths.append(-math.log(math.exp(-widths[-1]) + area / widths[-1]))
    return np.array([*widths, 0.0])


_WIDTHS = _ziggurat()
_HEIGHTS = np.exp(-_WIDTHS)
