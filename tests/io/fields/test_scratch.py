import atexit
import gc
import os
import tempfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from quadkeras.io.fields.scratch import spilled

X = np.arange(12.0).reshape(4, 3)


@pytest.fixture(autouse=True)
def temporary_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


def test_the_file_lasts_as_long_as_the_array(tmp_path):
    array = spilled(X)
    assert_array_equal(array, X)
    del array
    gc.collect()
    assert not list(tmp_path.iterdir())


def test_a_failure_leaves_no_file(tmp_path):
    with pytest.raises(ValueError, match="damaged"):
        spilled(float(text) for text in ("1", "damaged"))
    assert not list(tmp_path.iterdir())


def test_a_file_that_is_in_use_is_removed_at_exit(tmp_path, monkeypatch):
    def in_use(path):
        raise PermissionError(path)

    array = spilled(X)
    at_exit = []
    with monkeypatch.context() as windows:
        windows.setattr(os, "unlink", in_use)
        windows.setattr(atexit, "register", lambda *call: at_exit.append(call))
        del array
        gc.collect()
    for function, path in at_exit:
        function(path)
    assert not list(tmp_path.iterdir())
