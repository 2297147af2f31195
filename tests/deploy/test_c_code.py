import subprocess
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import quadkeras as qk
from quadkeras.cli import main
from quadkeras.models import QuadraticModel

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
OK, GUARDED, HELD, FAILED = range(4)
NAMES = ["a */ b /* c ??/", "two\nlines\u202e\\", "温度 <°C> & %s", "a_b_c"]


def with_time(solution, u, t):
    return np.append(u, [t] * solution.model.layout.timed)


@pytest.mark.parametrize(("precision", "rounding"), [("float64", 1e-7), ("float32", 1e-4)])
def test_it_steps_decodes_and_encodes_as_the_solution_does(
    solution, typical, compiled, precision, rounding
):
    code, (z, u, p) = compiled(solution, precision), typical(solution)
    times = code.constants["STEP"] * np.arange(11)
    inputs = np.tile(u, (11, 1)) if len(u) else None
    path, measured = solution._predictor.path(z, times, inputs, p if len(p) else None)
    state, parameters = code.array(z), code.array(p)
    for now, later in pairwise(times):
        first, last = (code.array(with_time(solution, u, t)) for t in (now, later))
        assert code("step", state, later - now, first, last, parameters) in (OK, GUARDED)
    scale = solution.model.scale
    assert abs((state - path[-1]) / scale).max() < 30 * code.constants["STEP_ERROR"] + rounding

    expected = solution._basis.decode(measured[-1])
    x = code.array(expected * 0)
    code("decode", code.array(path[-1]), last, x)
    np.testing.assert_allclose(x, expected, atol=rounding * np.nanmax(abs(expected)))
    code("encode", code.array(expected), last, state)
    likeliest = solution._predictor.encode(expected, last if len(last) else None)
    assert abs((state - likeliest) / scale).max() < 10 * rounding


def gap_between_filters(solution, code, typical, seed):
    """How far the C filter ends from the library's on a drawn record, over what is allowed."""
    from quadkeras.results.estimates import filtered
    from quadkeras.results.scaled import Record, ScaledModel

    z, u, p = typical(solution)
    step = code.constants["STEP"]
    times = step * np.arange(40)
    drives = {
        "inputs": np.tile(u, (40, 1)) if len(u) else None,
        "parameters": p if len(p) else None,
    }
    past = solution.decode(z, inputs=with_time(solution, u, 0.0) if len(u) else None)[None]
    x = solution.ensemble(past, times, count=1, seed=seed, **drives)[0]
    x[10:13] = np.nan

    size = int(code.constants["FILTER_STATES"])
    memory, found = code.array(np.zeros(size + size**2)), code.array(z)
    code("filter_start", memory)
    for before, now, sample in zip([0, *times], times, x, strict=False):
        first, last = (code.array(with_time(solution, u, t)) for t in (before, now))
        assert code("filter_predict", memory, now - before, first, last, code.array(p)) != FAILED
        code("filter_correct", memory, code.array(sample), last)
    code("filter_state", memory, found)

    model = ScaledModel(solution._snapshot, solution._snapshot.observation)
    signals = solution._predictor._checked_signals(drives["inputs"], times, 1)
    record = Record(solution._basis.encode(x), times, signals and signals[0], drives["parameters"])
    means, covariances, _ = filtered(model, record)
    n = len(z)
    deviations = np.sqrt(covariances[-1].diagonal()[:n])
    return abs(model.scaled(found) - means[-1, :n]) / (0.2 * deviations + 2e-3)


@pytest.mark.parametrize("kind", ["version_3_hidden", "version_5_noise", "version_6_equations"])
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_its_filter_predicts_as_the_solutions_does(kind, precision, model_of, typical, compiled):
    solution = model_of(kind)
    code = compiled(solution, precision)
    # The two discretise the disturbances differently. A rare record magnifies that difference.
    gaps = [gap_between_filters(solution, code, typical, seed) for seed in range(7)]
    assert (np.median(gaps, axis=0) < 1).all()


@pytest.mark.parametrize("stability", ["global", "conserved", "trapping", "guarded", "positive"])
def test_no_step_breaks_the_proof(stability, model_of, compiled):
    if stability in ("guarded", "positive"):
        solution = model_of(f"version_4_{stability}")
    else:
        solution = qk.Solution(
            qk.build_model(3, stability, inputs=int(stability == "trapping"), seed=1)
        )
    code, proof, layout = (
        compiled(solution, substeps=2),
        solution.certificate,
        solution.model.layout,
    )
    is_positive = stability == "positive"
    size = (lambda z: proof.weights @ z) if is_positive else proof.V
    parameters = code.array(np.reshape(layout.parameters, (-1, 2)).mean(axis=1))

    @settings(
        max_examples=200, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
    )
    @given(st.integers(-3, 100), st.integers(-6, 100), st.integers(0, 2**32 - 1))
    def check(reach, length, seed):
        rng = np.random.default_rng(seed)
        z = 10.0**reach * rng.normal(size=layout.n)
        z = abs(z) if is_positive else z
        u = code.array(rng.uniform(*np.reshape(layout.inputs, (-1, 2)).T))
        before = size(z)
        assert code("step", z, 10.0**length, u, u, parameters) != FAILED
        assert size(z) <= (1 + 1e-9) * max(before, proof.level or 0.0)
        assert stability != "conserved" or size(z) == pytest.approx(before, rel=1e-9)
        assert not is_positive or z.min() >= 0

    check()


def test_a_step_says_what_happened(model_of, compiled):
    trapping = qk.Solution(qk.build_model(3, "trapping", seed=1))
    code, unbound, none = compiled(trapping), compiled(trapping, method="rk4"), np.zeros(0)
    assert code("step", np.full(3, 1e6), 100.0, none, none, none) == HELD
    z = np.full(3, 1e60)
    assert unbound("step", z, 100.0, none, none, none) == FAILED
    assert (z == 1e60).all()
    for dt in (-1.0, np.nan):
        assert code("step", np.ones(3), dt, none, none, none) == FAILED

    guarded = model_of("version_4_guarded")
    far, drives = 100 * guarded.certificate.bounds[1], np.zeros(4)
    rates = 0 * far
    assert compiled(guarded)("rates", far, drives, drives, rates) == GUARDED
    assert rates == pytest.approx(guarded.certificate.guard.rhs(far, 0 * far))


def test_names_stay_text_and_the_code_needs_only_the_math_library(tmp_path, compiler):
    layer = qk.build_model(3, "trapping", inputs=1, seed=0).operators
    model = QuadraticModel(layer, names=[NAMES[0], *NAMES[2:]], drive_names=NAMES[1:2])
    model.export(tmp_path / "2 fast-model.c")
    header = (tmp_path / "2 fast-model.h").read_text()
    assert "温度 <°C> & %s" in header
    assert "model_2_fast_model_output_a_b_c_2" in header
    compiler("-O2", "-c", tmp_path / "2 fast-model.c", "-o", tmp_path / "m.o")
    listed = subprocess.run(
        ["nm", "-u", tmp_path / "m.o"], capture_output=True, text=True, check=True
    )
    # A compiler may turn a loop into a copy, and guard the stack, by itself.
    needed = {name for name in listed.stdout.split() if not name.startswith(("U", "mem", "_"))}
    assert needed <= {"fmax", "fmin", "sqrt", "exp", "expm1"}


def test_only_an_earlier_export_is_replaced(tmp_path, model_of, capsys):
    model_of("version_1").save(tmp_path / "m.keras")
    for _ in range(2):
        assert main(["export", str(tmp_path / "m.keras"), "--format", "c"]) == 0
    assert "errs by about" in capsys.readouterr().out
    source = (tmp_path / "m.c").read_text()
    (tmp_path / "m.h").write_text("int mine;")
    with pytest.raises(ValueError, match="did not write"):
        model_of("plant").export(tmp_path / "m.c")
    assert ((tmp_path / "m.c").read_text(), (tmp_path / "m.h").read_text()) == (source, "int mine;")


def test_a_number_beyond_single_precision_is_refused(tmp_path):
    model = QuadraticModel(qk.build_model(2, "none", seed=0).operators, scale=1e60)
    with pytest.raises(ValueError, match="float32 cannot hold"):
        model.export(tmp_path / "m.c", precision="float32")
    assert not list(tmp_path.iterdir())
