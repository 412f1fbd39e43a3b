import threading
import time

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from kamcore import parallel


@pytest.fixture(autouse=True)
def three_threads():
    parallel.set_threads(3)
    yield
    parallel.set_threads(1)


def test_results_keep_their_order_even_when_nested():
    def row(i):
        time.sleep(0.001 * (i % 3))
        return parallel.each(lambda j: (i, j), range(4))

    assert parallel.each(row, range(30)) == [[(i, j) for j in range(4)] for i in range(30)]


@pytest.mark.parametrize("bad", range(6))
def test_a_failure_in_any_thread_reaches_the_caller(bad):
    def invert(i):
        time.sleep(0.002)
        return 1 / (i - bad)

    with pytest.raises(ZeroDivisionError):
        parallel.each(invert, range(6))


def test_blas_has_one_thread_while_ours_work_and_both_are_put_back():
    def blas():
        return {library["num_threads"] for library in threadpool_info()}

    def meet(count):
        barrier = threading.Barrier(count, timeout=20)
        return sorted(parallel.each(lambda _: barrier.wait(), range(count)))

    with parallel.threads(1), threadpool_limits(2):
        parallel.set_threads(3)
        with parallel.threads(5):
            assert blas() == {1} and meet(5) == [0, 1, 2, 3, 4]
        assert max(blas()) == 2 and meet(3) == [0, 1, 2]
