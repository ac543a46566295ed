import _thread
import threading

import numba.core.caching
import numpy as np
import pytest
from scipy import stats

import jaxbin as jb
from jaxbin.simulation.jit import kernel
from jaxbin.simulation.rng import bits, exponential, generators
from jaxbin.simulation.runs import share_runs
from tests.simulation.master import GRAPH


@kernel
def draw(rng, words, waits):
    for i in range(words.size):
        words[i] = bits(rng)
    for i in range(waits.size):
        waits[i] = exponential(rng)


def test_the_generator_is_numpys_sfc64_and_its_waits_are_exponential():
    rng, reference = generators(0, 1)[0], np.random.SFC64()
    reference.state = reference.state | {"state": {"state": rng.copy()}}
    words, waits = np.empty(100, np.uint64), np.empty(2_000_000)
    draw(rng, words, waits)
    np.testing.assert_array_equal(words, reference.random_raw(100))
    edges = np.append(np.linspace(0, 11, 500), np.inf)
    expected = -waits.size * np.diff(np.exp(-edges))
    pooled = [
        np.add.reduceat(x, np.r_[:300, 300:500:20])
        for x in (np.histogram(waits, edges)[0], expected)
    ]
    assert stats.chisquare(*pooled).pvalue > 1e-3


def test_kernels_compile_where_nothing_can_be_cached(monkeypatch):
    def read_only(self):
        raise PermissionError

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", read_only)
    double = kernel(lambda x: 2 * x)
    assert double(3) == 6
    assert double.stats.cache_path is None


@pytest.mark.parametrize("runs", [1, 7, 1000])
def test_each_run_is_done_once(runs):
    done = []
    share_runs(lambda first, last, signal: done.extend(range(first, last)), runs, threads=3)
    assert sorted(done) == list(range(runs))


def test_an_error_in_a_batch_is_raised():
    with pytest.raises(ZeroDivisionError):
        share_runs(lambda first, last, signal: 1 / first, 10, threads=2)


def test_ctrl_c_stops_an_endless_run():
    model = jb.models.NoisyVoter(0.1)
    jb.simulate(model, GRAPH, [1], initial=0.5, seed=0)
    before = set(threading.enumerate())
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        jb.simulate(model, GRAPH, [1e12], initial=0.5, seed=0)
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()
