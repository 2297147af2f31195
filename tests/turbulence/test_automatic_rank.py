import numpy as np
import pytest

import quadkeras as qk
from quadkeras.cli import main


@pytest.fixture(scope="module")
def field(damped):
    """Three moving modes in 40 states, under noise that fills all the others."""
    rng = np.random.default_rng(0)
    shapes = np.linalg.qr(rng.normal(size=(40, 3))).Q.T
    runs = [x @ shapes + 1e-3 * rng.normal(size=(len(x), 40)) for x in damped[0].states]
    return qk.Trajectories(runs, damped[0].times)


def test_it_finds_the_modes_that_move(field):
    solution = qk.solve(qk.Problem(field, basis=qk.POD("auto")), progress=False)
    assert 3 <= solution.system.n <= 4
    assert f"chose a rank of {solution.system.n}, of up to 30" in str(solution)
    assert solution.error(field) < 0.05
    assert qk.POD("auto").fit(field).n == 30


@pytest.mark.long
def test_each_block_keeps_a_vector_and_the_command_takes_it(field, tmp_path):
    np.save(tmp_path / "run.npy", field.states[0])
    model = str(tmp_path / "model.keras")
    options = ["--dt", "0.04", "--rank", "auto", "--blocks", "4", "--stability", "global", "-q"]
    assert main(["fit", str(tmp_path / "run.npy"), "-o", model, *options]) == 0
    assert 4 <= qk.load(model).system.n <= 14


def test_what_it_cannot_choose_is_refused(field):
    with pytest.raises(ValueError, match='a number of vectors, or "auto"'):
        qk.POD("best")
    with pytest.raises(ValueError, match="Give a rank, such as"):
        qk.Problem(field, basis=qk.POD("auto"), sparse=True)
