import _thread
import threading
import time

import jax
import numpy as np
import pytest

import jaxbin as jb
from jaxbin.core import watch
from tests.support import CUBIC

SIS = jb.models.SIS(1.0)
HUBS = jb.Degrees([2, 2600], [0.9999, 0.0001])


def paths(until, runs=700):
    return jb.langevin(SIS, CUBIC, [until], initial=0.3, size=1e4, runs=runs, seed=0).density


def mean(until):
    return jb.solve(SIS, HUBS, [until], initial=0.3, solver="explicit", max_steps=10**9).density


@pytest.mark.parametrize("analysis", [paths, mean])
def test_ctrl_c_ends_a_program_that_would_run_for_days(analysis):
    before, earlier, threads = analysis(0.01), watch._call, set(threading.enumerate())

    def press():
        while watch._call is earlier or not watch._call.steps:
            time.sleep(0.01)
        _thread.interrupt_main()

    threading.Thread(target=press, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        analysis(1e6)
    workers = [t for t in set(threading.enumerate()) - threads if "ThreadPool" in t.name]
    np.testing.assert_array_equal(analysis(0.01), before)
    for worker in workers:
        worker.join(60)
        assert not worker.is_alive()


def test_a_program_of_the_users_own_never_asks_the_host():
    with watch.asking(1000):
        assert "<locals>.ask" in str(jax.make_jaxpr(watch.interrupted)(0))
        assert "<locals>.ask" not in str(jax.make_jaxpr(paths)(1.0))


def test_settings_of_this_thread_are_kept():
    with jax.enable_x64(False):
        assert paths(0.01).dtype == np.float32
