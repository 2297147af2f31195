import os
import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from quadkeras.utils.threads import _libraries, blas_threads, in_threads, shares


@pytest.fixture
def eight_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)


@pytest.mark.parametrize(("asked", "count"), [("", 4), ("1", 1), ("3,1", 3), ("0", 1), ("x", 4)])
def test_shares_cover_the_items_on_the_cores_that_are_allowed(
    eight_cores, monkeypatch, asked, count
):
    monkeypatch.setenv("OMP_NUM_THREADS", asked)
    found = shares(10, 1e12)
    assert len(found) == count
    assert [k for share in found for k in range(10)[share]] == list(range(10))


def test_little_work_is_not_shared(eight_cores):
    assert shares(10, 1e3) == [slice(0, 10)]
    assert shares(0, 0) == [slice(0, 0)]


def test_threads_keep_the_order_and_numpys_rule_on_overflow(eight_cores):
    def job(k):
        assert threading.current_thread() is not threading.main_thread()
        return k, np.geterr()["over"]

    before = [library["num_threads"] for library in threadpool_info()]
    with np.errstate(over="raise"):
        assert in_threads(job, range(9)) == [(k, "raise") for k in range(9)]
    assert [library["num_threads"] for library in threadpool_info()][: len(before)] == before


def test_limits_that_end_in_any_order_restore_the_first_count():
    def counts():
        # Other tests may have loaded a BLAS that was built without threads, as SCS's is.
        threaded = [each for each in libraries.info() if each.get("threading_layer") != "disabled"]
        return {each["num_threads"] for each in threaded}

    libraries = _libraries()
    first, second = blas_threads(1), blas_threads(2)
    with threadpool_limits(3, "blas"):
        first.__enter__()
        second.__enter__()
        assert counts() == {1}
        first.__exit__(None, None, None)
        assert counts() == {2}
        second.__exit__(None, None, None)
        assert counts() == {3}
