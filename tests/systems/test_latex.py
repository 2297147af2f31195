import re
import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from quadkeras.systems import QuadraticSystem
from quadkeras.systems.latex import _AS_MATH, latex_symbol

NAMES = [
    "<script>", "a&b", "T_in [°C]", "50%", "$x$", r"\alpha", "x^2", "=SUM(A1)", "+1", "-p", "@x",
    "1e5", "a,b", '"q"', "two\nlines", "a--b", "~#{", "θ", "Δp", "CO₂", "größe", "x1", "|v|",
]  # fmt: skip


def latex(names):
    n = len(names)
    table = np.zeros((n, (n + 1) * (n + 2) // 2))
    table[:, 1 : n + 1], table[:, -1] = -2e-7 * np.eye(n), 3
    return QuadraticSystem.from_coefficients(table, names=names).equations(form="latex")


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("x12", "x_{12}"),
        ("T_in", r"\text{T\_in}"),
        ("a<b", r"(\text{a}{<}\text{b})"),
        ("Δp", r"{\Delta}\text{p}"),
        ("a--b", r"(\text{a-{}-b})"),
        ("温度", r"\text{温度}"),
    ],
)
def test_symbols(name, expected):
    assert latex_symbol(name) == expected


def test_a_name_is_not_taken_for_a_number():
    assert r"-2 \cdot 10^{-7} (\text{1e5}) + 3 (\text{1e5})^2" in latex(["1e5"])


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.text(st.sampled_from('\\{}$%&#_^~\n\0 "ax1') | st.characters(max_codepoint=127)))
def test_no_name_becomes_a_command(name):
    known = r'\\[#$%&_{}]|\\text(backslash|asciicircum|asciitilde)\{\}|\\texttt\{"\}|(?<=^.)_'
    rest = re.sub(known, "", latex_symbol(name)).replace(r"\text{", "{")
    assert rest.isprintable() and not set(rest) & set("\\$%&#_^~")
    assert not set(re.sub(r"\{(\{\}|[^{}])*\}", "", rest)) & set("{}")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_pdflatex_sets_every_name(tmp_path):
    symbols = [*_AS_MATH, "".join(map(chr, range(128))), "a₁²⁻¹′"]
    body = "\n".join(rf"\[{latex(names)}\]" for names in [NAMES, *([x] for x in symbols)])
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{amsmath}}\begin{{document}}{body}\end{{document}}",
        encoding="utf-8",
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "a.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1000:]
    assert b"Missing character" not in (tmp_path / "a.log").read_bytes()
