from pathlib import Path

import keras
import numpy as np
import pytest

from quadkeras import QuadraticSystem, certify
from quadkeras.layers import GloballyStable, Unconstrained
from quadkeras.models import QuadraticModel

Q = np.array([[1.1, 0.1], [0.1, 1.0]])


def spring():
    layer = Unconstrained(2)
    layer.assign(QuadraticSystem([[0, 1], [-1, -1]], np.zeros((2, 4))))
    return QuadraticModel(layer, scale=3, hint=(Q, [0, 0]), stability="global")


def test_hint_and_label_are_saved_in_the_systems_coordinates(tmp_path):
    spring().save(tmp_path / "spring.keras")
    for file in (
        tmp_path / "spring.keras",
        Path(__file__).parents[1] / "formats/version_1_hinted.keras",
    ):
        model = keras.saving.load_model(file)
        np.testing.assert_array_equal(model.system().Q, Q)
        assert model.stability == certify(model.system()).kind == "global"


def test_the_layers_own_hint_and_name_are_the_default():
    model = QuadraticModel(GloballyStable(2), hint=(Q, [1, 1]))
    np.testing.assert_array_equal(model.system().Q, np.eye(2))
    assert model.stability == "global"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hint": Q}, "a pair"),
        ({"hint": (-Q, [0, 0])}, "positive definite"),
        ({"hint": (Q, [0])}, "center has shape"),
        ({"stability": "stable"}, "Choose from"),
    ],
)
def test_bad_hints_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        QuadraticModel(Unconstrained(2), **options)
