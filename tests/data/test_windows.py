import numpy as np
import pytest

from quadkeras import Trajectories


def collect(batches, key="state"):
    inputs, targets = zip(*batches.as_numpy_iterator(), strict=True)
    return np.concatenate([batch[key] for batch in inputs]), np.concatenate(targets)


def ramp(times):
    return np.column_stack([times, np.square(times)])


def test_windows_stay_within_runs_and_carry_their_steps():
    times = [np.array([0, 1, 3, 6, 10.0]), np.array([20, 20.5, 22]), np.array([30, 31.0])]
    batches = Trajectories([ramp(t) for t in times], times).windows(2)
    starts, targets = collect(batches)
    assert starts[:, 0].tolist() == [0, 1, 3, 20]
    assert targets[..., 0].tolist() == [[1, 3], [3, 6], [6, 10], [20.5, 22]]
    assert collect(batches, "dt")[0].tolist() == [[1, 2], [2, 3], [3, 4], [0.5, 1.5]]


def test_each_epoch_holds_every_window_in_a_new_but_seeded_order():
    data = Trajectories(ramp(np.arange(41.0)), 1.0)
    batches, twin = (data.windows(stride=2, batch_size=8, seed=3) for _ in range(2))
    first, second = np.split(collect(batches.repeat(2))[0][:, 0], 2)
    assert len(batches) == 3
    assert sorted(first) == sorted(second) == list(range(0, 40, 2))
    assert (first != second).any()
    np.testing.assert_array_equal(collect(twin.repeat(2))[0][:20, 0], first)


def test_missing_starts_and_wholly_missing_targets_are_skipped():
    states = ramp(np.arange(7.0))
    states[2, 1] = states[5] = np.nan
    starts, targets = collect(Trajectories(states, 1.0).windows())
    assert starts[:, 0].tolist() == [0, 1, 3]
    assert np.isnan(targets[1, 0, 1])


def test_derivatives_are_the_given_ones_or_second_order_differences():
    times = np.array([0, 1, 3, 3.5, 6])
    found = collect(Trajectories(ramp(times), times).windows(derivatives=True))[1]
    np.testing.assert_allclose(found, np.column_stack([np.ones(5), 2 * times]), atol=1e-13)
    given = Trajectories(ramp(times), times, derivatives=-ramp(times))
    np.testing.assert_array_equal(collect(given.windows(derivatives=True))[1], -ramp(times))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 5}, "steps=4 or fewer"),
        ({"steps": 0}, "steps"),
        ({"stride": 1.5}, "stride"),
        ({"steps": 2, "derivatives": True}, "takes no steps"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Trajectories(ramp(np.arange(5.0)), 1.0).windows(**options)
