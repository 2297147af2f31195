import numpy as np
import pytest

from quadkeras.systems import QuadraticSystem

system_of = QuadraticSystem.from_coefficients


def test_signs_ones_squares_and_zeros():
    system = system_of([[0, -10, 10, 0, 0, 0], [-1, 1.00001, -8 / 3, -1, 2, 1]], names="xy")
    assert system.equations() == "x' = -10 x + 10 y\ny' = -1 + x - 2.667 y - x^2 + 2 x y + y^2"
    assert system_of([[0, 0, 0]]).equations() == "x1' = 0"


def test_small_and_large_numbers_stay_readable():
    assert system_of([[1e-20, -12345, 3e7]]).equations(2) == "x1' = 1e-20 - 12000 x1 + 3e7 x1^2"


def test_names_that_look_like_formulas_get_brackets():
    assert system_of([[0, 0, -1]], names=["a-b"]).equations() == "(a-b)' = -(a-b)^2"


def test_long_equations_wrap_between_terms():
    lines = system_of(np.full((6, 28), 0.1234)).equations().splitlines()
    assert max(map(len, lines)) <= 88
    assert lines[1].startswith("      + 0.1234")
    assert "".join(lines).count("0.1234") == 6 * 28


def test_bad_precision_is_refused():
    with pytest.raises(ValueError, match="precision"):
        system_of([[0, 0, 1]]).equations(0)
