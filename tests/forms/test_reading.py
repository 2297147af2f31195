"""Equations and terms are parsed, never evaluated, and a fault is shown where it stands."""

import json
import re
import time

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import quadkeras as qk
from quadkeras.fitting.forms.reading import Variables, read_equations
from quadkeras.systems.expressions import storage
from quadkeras.systems.expressions.program import evaluated

COLUMNS = Variables(("y",), ("u",), ())
T = np.linspace(0, 5, 60)
DATA = qk.Trajectories(np.sin(T)[:, None], T, inputs=np.cos(T), names=["y"], input_names=["u"])


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-y^2", -4.0),
        ("2^-1*y", 1.0),
        ("2**y**2", 16.0),
        ("y - u - 1", -2.0),
        ("y/u/2", 1 / 3),
        ("max(y, u, 7) + min(y, 0)", 7.0),
        ("(-y)^3 + sqrt(y*8)", -4.0),
        ("abs(-u)*sign(-y) + log(exp(y))", -1.0),
        ("tan(pi/4) + tanh(0*y) + cos(y - 2) # remark", 2.0),
        ("−y · u", -6.0),
    ],
)
def test_a_formula_has_its_usual_value(text, value):
    rates = read_equations(f"y' = {text}", COLUMNS, {}).form.known
    assert evaluated(rates, np.array([2.0, 3.0])) == pytest.approx([value])


@pytest.mark.parametrize(
    ("text", "cause", "place"),
    [
        ("y' = -k*sinn(y)", "sinn.*sin", "line 1, column 9"),
        ("y' = v\nv' = -y\ny' = 2", "given twice, first in line 1", "line 3, column 1"),
        ("y' = -k*(y + 1", r"\)|bracket", "line 1"),
        ("y' = -k y", "found 'y'|\\*", "line 1, column 9"),
        ("y' = -k*y + g*U", "differs from the column u only by case", "line 1, column 15"),
        ("y'' = -y", "only first derivatives", "column 3"),
        ("u' = -y", "given with the data", "column 1"),
        ("z = y", "not a measured column", "column 1"),
        ("y' = __import__('os')", "__import__", "column 6"),
        ("y' = y.real", r"\.", "column 7"),
        ("y' = -y; h' = -k*h", "no measurement depends on h", "column 10"),
    ],
)
def test_a_fault_is_pointed_at(text, cause, place):
    with pytest.raises(ValueError, match=cause) as error:
        qk.Problem(DATA, equations=text)
    assert place in str(error.value)
    assert str(error.value).endswith("^")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"equations": "y' = " + "(" * 500 + "y" + ")" * 500}, "nest"),
        ({"equations": "y' = " + "y + " * 10_000 + "y"}, "limit"),
        ({"equations": "y' = " + "+".join(f"k{n}*y" for n in range(200))}, "100 constants"),
        ({"equations": "y' = 9^9^9^9*y"}, "finite|large|overflow"),
        ({"terms": [f"y^2*{n}" for n in range(5000)]}, "candidate"),
        ({"terms": 6}, "degree from 1 to 5"),
        ({"terms": []}, "list of texts"),
        ({"terms": ["y", "y"]}, "the same"),
        ({"terms": ["y", "k*y"]}, "k is unknown.*equations="),
        ({"terms": ["y", "y^3"], "stability": "trapping"}, 'stability="bounded"'),
        ({"terms": ["y", "sin(y)"], "stability": "global"}, 'stability="trapping"'),
        ({"terms": 3, "hidden": 1}, "equations="),
        ({"equations": "y' = -k*y", "hidden": 1}, "Leave out hidden"),
        ({"equations": "y' = -k*y", "basis": qk.Shift(1.0)}, "Leave out the basis"),
        ({"equations": "y' = -k*y", "terms": 3}, r"\+ \.\.\."),
        ({"equations": "y' = -k*y", "guess": {"K": 1}}, "no constant"),
        ({"equations": "y' = -k*y", "guess": {"k": (2, 1)}}, "low up to high"),
        ({"guess": {"k": 1}}, "equations="),
        ({"require": {"y": np.nan}}, "finite"),
        ({"terms": ["y"], "sparse": True, "require": ["sin(y)"]}, "not among the terms"),
    ],
)
def test_a_bad_request_is_refused_with_its_cause(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        qk.Problem(DATA, **arguments)


def test_too_many_candidates_are_refused_before_any_is_made():
    data = qk.Trajectories(np.random.default_rng(0).normal(size=(200, 60)), 0.1)
    start = time.process_time()
    with pytest.raises(ValueError, match="limit"):
        qk.Problem(data, terms=5)
    assert time.process_time() - start < 30  # Making them would take hours.


PIECES = re.split(" ", "y u v k t 1 0 2.5 1e999 + - * / ^ ** ( ) , ' = ; ... sin max log # . : µ")
TEXTS = st.lists(st.sampled_from([*PIECES, "\n", "y' = ", "v' = "]), max_size=14).map(" ".join)


@settings(max_examples=600, derandomize=True, deadline=None)
@given(st.one_of(TEXTS, TEXTS.map("y' = {}".format), st.text(max_size=30)))
@example("y' = max()")
@example("y' = 1/0")
@example("y' = \0")
def test_any_text_is_read_or_refused(text):
    try:
        form = qk.Problem(DATA, equations=text)._plan.equations.form
    except ValueError as error:
        assert str(error)
        return
    points = np.full(form.variables, 0.7)
    assert evaluated(form.formulas, points, dict.fromkeys(form.names, 1.3)).shape == (form.n + 1,)


NODES = st.recursive(
    st.one_of(st.floats(), st.integers(), st.none(), st.sampled_from(["variable", "sin", "exec"])),
    lambda parts: st.lists(parts, max_size=3),
    max_leaves=8,
)


@settings(max_examples=300, derandomize=True, deadline=None)
@given(NODES)
def test_any_saved_tree_is_read_or_refused(node):
    try:
        formulas = storage.from_json(json.dumps([node]), 2)
    except ValueError as error:
        assert "damaged" in str(error)
        return
    assert storage.from_json(storage.as_json(formulas), 2) == formulas


def test_a_column_with_any_name_is_written_in_brackets():
    data = qk.Trajectories(np.exp(-T)[:, None], T, names=["level (m)"])
    solution = qk.solve(qk.Problem(data, equations="(level (m))' = -k*(level (m))"), progress=False)
    assert solution.constants["k"].value == pytest.approx(1, rel=1e-4)
