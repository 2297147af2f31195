"""A fault in Numba's cache costs a recompilation, and nothing more."""

import errno
import time

import numba
import pytest
from numba.core import caching, event

from quadkeras.algorithms.deadline import Deadline, OutOfTime
from quadkeras.fitting import native
from quadkeras.fitting.compile_cache import SafeCache


def doubled(x):
    return 2 * x


def was_loaded(sources=None):
    """Call `doubled` as a new process would, and say whether it came from the cache."""
    loop = native.compiled(doubled)
    if sources:
        loop._cache = SafeCache(doubled, sources)
    assert loop(21) == 42
    return bool(loop.stats.cache_hits)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert not was_loaded() and was_loaded()
    return tmp_path


def flipped(content):
    middle = len(content) // 4
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda x: x[: len(x) // 2], lambda x: bytes(len(x)), flipped]
)
def test_a_damaged_file_is_made_anew(folder, suffix, damage):
    (file,) = folder.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert not was_loaded() and was_loaded()


def test_code_from_other_sources_is_not_used(folder):
    assert not was_loaded(b"a later release") and was_loaded(b"a later release")


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_damaged_cache_that_cannot_be_written_is_passed_over(folder, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, "refused")

    next(folder.rglob("*.nbi")).write_bytes(b"")
    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", refuse)
    assert not was_loaded() and not was_loaded()


def test_compiling_does_not_count_against_a_time_limit(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    deadline = Deadline(10)
    deadline.has_model = lambda: True

    class Slow(event.TimingListener):
        def on_start(self, _):
            now[0] += 100

        def on_end(self, _):
            pass

    with event.install_listener("numba:compile", Slow()):
        numba.njit(doubled)(1)
    deadline.check()
    assert now[0] >= 100
    now[0] += 11
    with pytest.raises(OutOfTime):
        deadline.check()
