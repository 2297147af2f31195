import numpy as np
import pytest

import quadkeras as qk

X = np.arange(10.0).reshape(5, 2) ** 2
T = np.array([0.0, 0.1, 0.3, 0.4, 1.0])


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize("states", [X, X.tolist(), [X], X[None], X.astype(int), list(X)])
@pytest.mark.parametrize("times", [T, T.tolist(), [T], T[None], T[:, None]])
def test_forms_of_one_run(states, times):
    data = qk.Trajectories(states, times)
    assert (len(data), data.n_states, data.states[0].dtype) == (1, 2, np.float64)
    np.testing.assert_array_equal(data.states[0], X)
    np.testing.assert_array_equal(data.times[0], T)


def test_runs_of_unequal_length_and_their_selection():
    runs = [X, np.zeros((3, 2)), X[:4]]
    data = qk.Trajectories(runs, 0.5, derivatives=[-x for x in runs], names=["a", "b"])
    assert data[1].times[0].tolist() == [0, 0.5, 1]  # a run at rest is fine among others
    assert [len(run.times[0]) for run in data[[2, 0]]] == [4, 5]
    assert (len(data[1:]), data[-1].names) == (2, ("a", "b"))
    np.testing.assert_array_equal(data[-1].derivatives[0], -X[:4])
    with pytest.raises(IndexError):
        data[3]


def test_keeps_its_own_read_only_copy():
    states = X.copy()
    data = qk.Trajectories(states, T)
    states[0, 0] = 7
    assert data.states[0][0, 0] == 0
    assert not data.states[0].flags.writeable


def test_nan_and_masks_mean_missing():
    data = qk.Trajectories(np.ma.masked_equal(changed(X, (1, 1), np.nan), 16), T)
    assert np.argwhere(np.isnan(data.states[0])).tolist() == [[1, 1], [2, 0]]
    assert "2 missing values" in repr(data)


@pytest.mark.parametrize(
    ("states", "times", "options", "cause"),
    [
        ([X, changed(X, (3, 1), np.inf)], T, {}, "run 1 hold an infinity at sample 3, state 1"),
        (X, changed(T, 2, 0.05), {}, "go back from 0.1 to 0.05 at sample 2"),
        (X, changed(T, 2, 0.1), {}, "0.1 repeats at sample 2"),
        (X, changed(T, 2, np.nan), {}, "finite time"),
        (X, T[:4], {}, "one time a row"),
        (X.T, T, {}, "transpose"),
        ([X.T, X[:4].T], 0.1, {}, "transpose"),
        ([X, X, X], [T, T], {}, "2 arrays of times for 3"),
        (X[:1], 0.1, {}, "only one sample"),
        ([], 0.1, {}, "shape"),
        (X[None, None], 0.1, {}, "Flatten"),
        ([[1, 2], [3]], 0.1, {}, "rectangular"),
        (0 * X, T, {}, "all zero"),
        ([0 * X + 1, 0 * X + 2], T, {}, "constant"),
        ([X, X * np.nan], T, {}, "run 1 is missing"),
        (X * 1j, T, {}, "complex"),
        ("runs.csv", T, {}, "read"),
        (X, np.arange(5).astype("datetime64[s]"), {}, "dates"),
        (X, 0, {}, "positive"),
        (X, None, {}, "times are missing"),
        (X, T, {"derivatives": X.T}, "derivatives .* transpose"),
        (X, T, {"derivatives": [X, X]}, "derivatives for 2"),
        (X, T, {"names": "ab"}, "1 name"),
        (X, T, {"names": ["a", "a"]}, "named 'a'"),
    ],
)
def test_bad_input_names_its_cause(states, times, options, cause):
    with pytest.raises(ValueError, match=cause):
        qk.Trajectories(states, times, **options)
