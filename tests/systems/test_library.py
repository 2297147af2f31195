import pickle

import numpy as np
import pytest

import quadkeras as qk
from quadkeras.systems.driven import system_from
from quadkeras.systems.layout import Layout
from quadkeras.systems.library import TermLibrary
from quadkeras.systems.naming import term_mask
from quadkeras.systems.transform import transform

RNG = np.random.default_rng(0)
ONE = ((0.0, 1.0),)


def test_the_order_and_the_names():
    layout = Layout(2, ONE, ONE, bilinear=True, extra_terms=[(1, 0, 0)])
    block = ["", "x", "y", "x^2", "x y", "y^2", "u", "u x", "u y", "x^2 y"]
    assert layout.library.names("xyup") == block + [f"p {name}".strip() for name in block]
    assert layout.library.size == layout.size
    mask = term_mask(["y': y*x**2 p"], "xy", 2, layout)
    assert np.argwhere(mask).tolist() == [[1, 19]]


@pytest.mark.parametrize("bilinear", [False, True])
def test_the_quadratic_shortcut_is_the_general_substitution(bilinear):
    quadratic = Layout(3, 2 * ONE, 2 * ONE, bilinear).library
    general = TermLibrary(quadratic.terms, 3, 2, 2)
    given = [RNG.normal(size=shape) for shape in [(3, general.size), (3, 3), (3, 3), 3]]
    np.testing.assert_allclose(quadratic.substituted(*given), general.substituted(*given))


def test_a_change_of_coordinates_is_exact_or_refused():
    layout = Layout(2, ONE, extra_terms=[(0, 0, 1)])
    system = system_from(RNG.normal(size=(2, layout.size)), layout)
    scale, offset, x = RNG.normal(size=(3, 2))
    moved = transform(system, scale, offset, 2.0)
    np.testing.assert_allclose(moved.rhs(offset + scale * x, 0.3), scale * system.rhs(x, 0.3) / 2)
    with pytest.raises(ValueError, match="terms that the model lacks"):
        transform(system, np.array([[1.0, 1.0], [0.0, 1.0]]))


def test_a_state_on_an_offset_is_simulated_where_the_terms_allow_no_shift():
    layout = Layout(1, extra_terms=[(0,) * 5])
    system = system_from(np.array([[1.0, 0, 0, -1]]), layout)  # x' = 1 − x⁵
    assert not layout.library.allows_shifts
    path = system.simulate([1 + 1e-4], [0, 0.2], rtol=1e-12)
    assert path[-1, 0] - 1 == pytest.approx(1e-4 / np.e, rel=1e-3)


@pytest.mark.parametrize("terms", [[(0, 0)], [(0, 0, 2)], [(0,) * 6], [(0, 0, 1), (1, 0, 0)], 3])
def test_bad_extra_terms_are_refused(terms):
    with pytest.raises(ValueError, match="distinct products of 3 to 5 states"):
        Layout(2, extra_terms=terms)


def test_a_system_that_an_earlier_release_pickled_after_use_still_runs():
    system = qk.QuadraticSystem([[-1.0]], [[1.0]])
    state = vars(system._field)
    del state["library"]
    state["layout"] = Layout(1)
    assert pickle.loads(pickle.dumps(system)).rhs([3.0]) == 6.0
