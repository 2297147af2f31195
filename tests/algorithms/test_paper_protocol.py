import keras
import numpy as np
import pytest

import quadkeras as qk
from quadkeras.algorithms import paper_protocol


def test_the_loss_is_that_of_one_unscaled_step_divided_by_dt(damped):
    data, logs = damped[0], []
    spy = keras.callbacks.LambdaCallback(on_epoch_end=lambda _, found: logs.append(found["loss"]))
    rate = 1e-6  # the lowest, so the weights stay at their start
    model = paper_protocol(data, basis=qk.POD(2), l1=0.5, rate=rate, epochs=6, callbacks=[spy])
    system, dt = model.system(), np.diff(data.times[0])[0]
    z = qk.Solution(model).encode(np.array(data.states))
    errors = system.simulate(z[:, :-1].reshape(-1, 2), [0, dt])[:, 1] - z[:, 1:].reshape(-1, 2)
    expected = np.mean(errors**2) / dt + 0.5 * abs(system.H).mean()
    assert logs == pytest.approx([expected] * 3, rel=1e-3)


@pytest.mark.long
def test_a_threshold_finds_the_terms(damped):
    data, truth = damped
    model = paper_protocol(data, l1=0, rate=5e-2, epochs=600, threshold=0.05)
    np.testing.assert_allclose(model.system().coefficients, truth.coefficients, rtol=0.01)
    assert model.names == ("x", "y", "z")


def test_inputs_are_refused():
    with pytest.raises(ValueError, match="without inputs"):
        paper_protocol(qk.Trajectories([[0.0], [1.0]], 1.0, inputs=[0.0, 1.0]))
