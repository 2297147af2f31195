"""Proofs for systems with further terms hold at any state, and cannot be forged."""

import json
from dataclasses import replace

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st

import quadkeras as qk
from quadkeras.certificates.gate import verified
from quadkeras.fitting.adaptive import AdaptiveField
from quadkeras.fitting.forms.reading import Variables, read_equations
from quadkeras.fitting.rosenbrock import Work
from quadkeras.layers.field import TensorField
from quadkeras.systems.driven import field_of
from quadkeras.systems.expressions.intervals import enclosures
from quadkeras.systems.expressions.program import evaluated
from quadkeras.systems.layout import Layout
from quadkeras.systems.tables import table_of

QUICK = settings(max_examples=40, derandomize=True, deadline=None)
COLUMNS = Variables(("x", "y"), ("u",), ())
UNARY = ["sin", "cos", "tanh", "exp", "log", "sqrt", "abs", "sign", "tan", "-", "1/"]
FORMULAS = st.recursive(
    st.sampled_from(["x", "y", "u", "(x + 0.7)", "(2*y)"]),
    lambda parts: st.one_of(
        st.builds("({}({}))".format, st.sampled_from(UNARY), parts),
        st.builds("({} {} {})".format, parts, st.sampled_from("+-*/"), parts),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), parts, parts),
        st.builds("({}^{})".format, parts, st.sampled_from([2, 3, 1.5])),
    ),
    max_leaves=4,
)
BOUNDED = ["sin(x*y)", "cos(u + x)", "tanh(y)", "sign(x)", "sin(x)*sign(y)", "min(abs(x), 3)"]


def system_of(equations):
    rates = read_equations(equations, COLUMNS, {}).form.known
    return table_of(rates, {}, Layout(2, ((-1.0, 1.0),))).system


@QUICK
@given(st.sampled_from(BOUNDED), st.sampled_from(BOUNDED), st.integers(-8, 8), st.integers(0, 99))
def test_v_falls_outside_the_proven_set(first, second, decades, seed):
    rng = np.random.default_rng(seed)
    a, b = 10.0**decades * rng.normal(size=2)
    system = system_of(f"x' = -x + 2*y + x*y + {a}*{first}; y' = -2*x - y - x^2 + u + {b}*{second}")
    proof = qk.certify(system)
    assert proof.kind == "trapping"
    directions = rng.normal(size=(500, 2))
    on_rim = directions / np.sqrt(proof.V(proof.center + directions) / proof.level)[:, None]
    offsets = on_rim * 10 ** rng.uniform(1e-6, 1, (500, 1))
    rates = system.rhs(proof.center + offsets, inputs=rng.choice([-1.0, 1.0], (500, 1)))
    assert (np.sum(offsets @ proof.Q * rates, axis=1) < 0).all()


@pytest.mark.parametrize(
    "term", ["x*sin(y)", "exp(-x)", "abs(x)", "log(x)", "tan(x)", "1/x", "x^3"]
)
def test_a_term_without_a_bound_leaves_no_proof(term):
    honest = qk.certify(system_of("x' = -x + sin(y); y' = -y"))
    other = system_of(f"x' = -x + 1e-9*{term}; y' = -y")
    assert qk.certify(other).kind == "none"
    assert verified(replace(honest, system=other)).kind == "none"


def test_a_saved_proof_is_checked_against_its_terms(tmp_path):
    qk.certify(system_of("x' = -x + sin(y); y' = -y")).save(path := tmp_path / "proof.json")
    fields = json.loads(path.read_text())
    assert fields["format_version"] == 3
    assert qk.Certificate.load(path).kind == "trapping"
    for function in ('["exp",["variable",1]]', '["multiply",50.0,["sin",["variable",1]]]'):
        path.write_text(json.dumps({**fields, "functions": f"[{function}]"}))
        with pytest.raises(ValueError, match="not a valid proof"):
            qk.Certificate.load(path)


@settings(QUICK, max_examples=200)
@given(FORMULAS, st.integers(-3, 3), st.integers(0, 99))
def test_an_enclosure_holds_every_value(text, decades, seed):
    formulas = read_equations(f"x' = {text}", COLUMNS, {}).form.known[:1]
    rng = np.random.default_rng(seed)
    box = np.sort(10.0**decades * rng.normal(size=(3, 2)), axis=1)
    values = evaluated(formulas, np.vstack([box.T, rng.uniform(*box.T, (200, 3))]))
    ((low, high),) = enclosures(formulas, list(map(tuple, box)))
    assert (low <= values).all() and (values <= high).all()


@QUICK
@given(FORMULAS, st.integers(0, 99))
def test_all_back_ends_agree(text, seed):
    system = system_of(f"x' = sin({text}); y' = x - y")
    field = field_of(system)
    x, u = np.split(np.random.default_rng(seed).uniform(0.2, 1, (5, 3)), [2], axis=1)
    rates, jacobians = field.rates(x, u), field.jacobian(x, u)
    of_tensors = TensorField(field.library, tf.constant(field.coefficients))
    np.testing.assert_allclose(of_tensors.rates(x, [u]), rates, atol=1e-6)
    np.testing.assert_allclose(of_tensors.jacobian(x, [u]), jacobians, rtol=1e-6, atol=1e-6)

    step = 1e-7 / max(abs(jacobians).max(), 1) ** 0.5
    compiled = AdaptiveField.of(field.library, field.coefficients[None])
    drives = np.tile(u[:, None, None], (1, 1, 2, 1))
    ends, _ = compiled.paths(Work.of(1e-10, np.ones(2)), x, np.full((5, 1), step), drives)
    if abs(jacobians).max() < 1e4:  # Beyond, the rates change within even this step.
        np.testing.assert_allclose((ends[:, 0] - x) / step, rates, atol=1e-3)


@pytest.mark.parametrize("term", ["log(x)", "1/x", "sqrt(x)", "tan(x)", "exp(x^2)", "x^5"])
@pytest.mark.parametrize("start", [[0.0, 0.0], [-1e6, 1e6], [-0.3, 1.0]])
def test_a_guard_holds_where_a_term_is_undefined(term, start):
    system = system_of(f"x' = 1 - x + 0.05*{term}; y' = -y + u")
    times = np.linspace(0, 3, 40)
    data = qk.Trajectories(system.simulate([0.5, 1], times, inputs=np.sin), times, inputs=np.sin)
    guarded = qk.guard(system, data)
    with pytest.warns(UserWarning):
        path = guarded.simulate(start, 100 * times, inputs=np.sin)
    assert guarded.certificate.V(path[-1]) <= guarded.certificate.level
