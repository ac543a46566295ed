import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

from jaxbin.core import threads


def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_small_problems_get_one_thread_until_the_last_of_them_ends():
    with threadpool_limits(2, "blas"):
        first, second = threads.suited_to(50), threads.suited_to(50)
        with threads.suited_to(10**6):
            assert counts() == {2}
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert counts() == {1}
        second.__exit__(None, None, None)
        assert counts() == {2}
