import pytest


def test_the_bench_extra_brings_the_peer_that_the_wake_is_timed_against():
    pysindy = pytest.importorskip("pysindy")
    assert issubclass(pysindy.TrappingSR3, pysindy.BaseOptimizer)
