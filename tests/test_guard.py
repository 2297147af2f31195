"""`guard` and `stability="bounded"`, for every kind of model."""

import json
import warnings

import numpy as np
import pytest

import quadkeras as qk
from quadkeras.systems.layout import Layout

pytestmark = pytest.mark.filterwarnings("error:The simulation met the guard")
# Rössler's system, which diverges from far starts.
TABLE = np.zeros((3, 10))
TABLE[0, [2, 3]], TABLE[1, [1, 2]], TABLE[2, [0, 3, 6]] = -1, (1, 0.2), (0.2, -5.7, 1)
ROSSLER = qk.QuadraticSystem.from_coefficients(TABLE)
T, FAR = np.linspace(0, 60, 1201), np.array([40.0, 0.0, -60.0])


@pytest.fixture(scope="module")
def data():
    return qk.Trajectories(ROSSLER.simulate([6.5, 0, 0.3], T), T, names=["x", "y", "z"])


@pytest.fixture(scope="module")
def guarded(data):
    return qk.guard(ROSSLER, data)


def warned_once(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    (warning,) = [each for each in caught if "met the guard" in str(each.message)]
    assert warning.filename == __file__
    return result, str(warning.message)


def test_near_the_data_nothing_changes(guarded, data):
    assert (guarded.system.coefficients == TABLE).all() and guarded.names == ("x", "y", "z")
    assert guarded.simulate(data.states[0][0], T) == pytest.approx(data.states[0], abs=1e-6)
    (low, high), x = guarded.bounds, data.states[0]
    assert ((low < x) & (x < high)).all() and np.median((high - low) / np.ptp(x, axis=0)) < 3
    assert guarded.certificate.kind == "guarded" and guarded.certificate.basin_level == np.inf


def test_a_far_start_comes_back_with_one_warning(guarded):
    with pytest.raises(qk.SimulationError, match='stability="bounded"'):
        guarded.system.simulate(FAR, T)
    x, message = warned_once(lambda: guarded.simulate([FAR, -FAR], 7 + T, rtol=1e-6))
    assert "at t = 7." in message
    assert guarded.certificate.V(x[:, 600:]).max() < guarded.certificate.guard.inner


def test_every_way_to_simulate_warns_once(guarded):
    pasts, t = np.array([[FAR], [-FAR]]), T[:20]
    assert np.isfinite(warned_once(lambda: guarded.forecast(pasts, t))[0]).all()
    far = qk.Trajectories([FAR + t[:, None], t[:, None] - FAR], t)
    assert warned_once(lambda: guarded.error(far))[0] < np.inf
    warned_once(lambda: guarded.plot(far))


def test_the_text_says_that_it_is_guarded_and_where(guarded):
    for text in (str(guarded), guarded.equations(), guarded.equations(form="latex")):
        assert text.count("Guarded: ") == 1 and "V <= 2.25" in text
    assert json.loads(json.dumps(guarded.summary()))["certificate"]["guard"]["inner"] == 2.25


def test_it_saves_whole(guarded, tmp_path):
    guarded.save(tmp_path / "model.keras")
    assert qk.load(tmp_path / "model.keras").certificate.to_dict() == guarded.certificate.to_dict()


def test_bounded_guards_a_model_without_a_proof_and_drops_its_warning():
    t = np.linspace(-1.3, 1.3, 80)
    data = qk.Trajectories(np.tan(t)[:, None], t)
    plain, bounded = (
        qk.solve(qk.Problem(data, stability=name), qk.algorithms.ConvexStart(), progress=False)
        for name in ("auto", "bounded")
    )
    again = qk.guard(plain, data)
    assert plain.model.guard is None and 'stability="bounded"' in " ".join(plain.warnings)
    for solution in (bounded, again):
        assert solution.certificate.kind == "guarded" and solution.misfit < 0.01
        assert not any("diverge" in note or "guard" in note for note in solution.warnings)


def test_bounded_keeps_a_proof_for_every_start(damped):
    problem = qk.Problem(damped[0], stability="bounded")
    solution = qk.solve(problem, qk.algorithms.ConvexStart(), progress=False)
    assert solution.certificate.kind == "global" and solution.model.guard is None


def test_hidden_states_and_inputs(plant):
    solution, data = plant
    guarded = qk.guard(solution, data)
    assert guarded.error(data) == pytest.approx(solution.error(data), abs=1e-6)
    t, proof = data.times[0][:50], guarded.certificate_at(input_bound=300)
    x, _ = warned_once(lambda: guarded.simulate([150.0], t, inputs=np.full(50, 300.0)))
    low, high = guarded._predictor.bounds(proof)
    assert proof.kind == "guarded" and ((low <= x) & (x <= high)).all()


def test_parameters():
    # x' = p x − x², which diverges from below 0.
    system = qk.DrivenSystem([[0, 0, -1, 0, 1, 0]], Layout(1, (), ((1.0, 3.0),)))
    runs = [system.simulate([0.1], T[:99], parameters=p) for p in (1, 3)]
    guarded = qk.guard(system, qk.Trajectories(runs, T[:99], parameters=[[1], [3]]))
    assert guarded.simulate([0.1], T, parameters=3)[-1] == pytest.approx(3)
    with pytest.warns(UserWarning) as caught:
        assert guarded.simulate([0.1], T, parameters=50).max() < guarded.bounds[1]
    assert ["guard still bounds" in str(each.message) for each in caught] == [True, False]


@pytest.mark.long
def test_a_basis_and_an_opinf_rom(data):
    opinf = pytest.importorskip("opinf")
    modes = np.linalg.qr(np.random.default_rng(0).normal(size=(12, 3)))[0]
    x, slopes = modes @ data.states[0].T, modes @ ROSSLER.rhs(data.states[0]).T
    basis, model = opinf.basis.PODBasis(num_vectors=3), opinf.models.ContinuousModel("cAH")
    rom, field = opinf.ROM(basis=basis, model=model).fit(x, lhs=slopes), qk.Trajectories(x.T, T)
    guarded = qk.guard(rom, field)
    assert guarded.error(field) < 1e-4
    low, high = guarded.bounds
    end = warned_once(lambda: guarded.simulate(modes @ FAR, T[:300], rtol=1e-5))[0][-1]
    assert ((low < end) & (end < high)).all()


@pytest.mark.long
def test_a_pysindy_model(data):
    pysindy = pytest.importorskip("pysindy")
    x = data.states[0]
    guarded = qk.guard(pysindy.SINDy().fit(x, t=T, x_dot=ROSSLER.rhs(x)), data)
    assert guarded.error(data) < 1e-4 and guarded.equations().startswith("x' = ")


def test_a_loose_proof_is_tightened(damped):
    data, system = damped
    pushed = qk.QuadraticSystem(
        system.A * [[1e-3, 1, 1], [1, 1e-3, 1], [1, 1, 1]], system.H, [0.1, 0, 0]
    )
    data = qk.Trajectories(pushed.simulate(data.states[0][0], T), T)
    loose, tight = qk.certify(pushed).bounds, qk.guard(pushed, data).bounds
    assert (np.ptp(tight, axis=0) < np.ptp(loose, axis=0) / 5).all()


def test_a_model_that_strays_gets_no_room_for_it():
    t = np.linspace(0, 5, 50)
    x = np.c_[np.sin(t), np.full(50, 7.0)]
    x[3:9, 0] = np.nan
    exploding = qk.QuadraticSystem(np.zeros((2, 2)), [[1, 0, 0, 0], [0, 0, 0, 0]], [1, 0])
    low, high = qk.guard(exploding, qk.Trajectories(x, t)).bounds
    assert -4 < low[0] < -1 and 1 < high[0] < 4 and low[1] < 7 < high[1]


def test_a_positive_model_is_told_that_it_loses_its_sign():
    model = qk.build_model(1, "positive")
    model.operators.assign(qk.QuadraticSystem([[1.0]], [[-1.0]]))
    with pytest.warns(UserWarning, match="below 0"):
        guarded = qk.guard(model, qk.Trajectories(model.system().simulate([0.1], T), T))
    assert guarded.certificate.kind == "guarded"
    assert (guarded.system.coefficients == model.system().coefficients).all()


def test_other_data_are_refused(data):
    with pytest.raises(TypeError, match="Trajectories"):
        qk.guard(ROSSLER, data.states[0])
    with pytest.raises(ValueError, match="has 3 states, but the data have 2"):
        qk.guard(ROSSLER, qk.Trajectories(data.states[0][:, :2], T))


def test_bounds_with_feedthrough_name_the_inputs_that_they_hold_for(plant, tmp_path):
    solution, data = plant
    guarded = qk.guard(solution, data)
    assert "while |valve| <= 1, each measurement lies" in " ".join(str(guarded).split())
    guarded.report(tmp_path / "page.html")
    assert (tmp_path / "page.html").read_text("utf-8").count("only while |valve| ≤ 1") == 3
    (low, high), wave = guarded.bounds, np.sign(np.sin(2 * T[:200]))
    with warnings.catch_warnings(action="ignore"):
        within, beyond = (guarded.simulate([0], T[:200], inputs=k * wave) for k in (1, 100))
    assert ((low <= within) & (within <= high)).all() and beyond.max() > high
