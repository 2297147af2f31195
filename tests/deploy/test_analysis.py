import casadi
import control
import numpy as np
import pytest

import quadkeras as qk

pytestmark = pytest.mark.filterwarnings("ignore:.*dead times")


def given(u, p):
    return {"inputs": u if len(u) else None, "parameters": p if len(p) else None}


def test_the_three_equilibria_of_lorenz():
    lorenz = qk.examples.lorenz(noise=0.0)
    found = qk.guard(lorenz.system, lorenz.train).equilibria()
    wing = np.sqrt(72)
    expected = [[-wing, -wing, 27], [0, 0, 0], [wing, wing, 27]]
    assert sorted(each.x.tolist() for each in found) == pytest.approx(np.array(expected), abs=1e-8)
    assert not any(each.stable for each in found)
    saddle = min(found, key=lambda each: each.x[2])
    assert saddle.eigenvalues == pytest.approx([11.8277, -8 / 3, -22.8277], rel=1e-4)


def test_the_equilibrium_nearest_the_data_comes_first(runs_of):
    data = runs_of(lambda x: [x * (2 - x)], [[1.2], [1.5], [2.5], [3.0]], np.linspace(0, 3, 100))
    found = qk.solve(qk.Problem(data, stability="none"), progress=False).equilibria()
    assert [each.x[0] for each in found] == pytest.approx([2, 0], abs=1e-2)
    assert [each.stable for each in found] == [True, False]


def test_a_plant_with_dead_time_goes_into_python_control(plant):
    solution = plant[0]
    rest = solution.equilibria(inputs=0.4)[0]
    assert rest.stable
    end = solution.simulate([0.0], [0, 100], inputs=np.full(2, 0.4))[-1]
    assert rest.x == pytest.approx(end, rel=1e-6)

    linear = solution.linearize(rest.z, inputs=0.4)
    system = control.ss(linear.A, linear.B, linear.C, linear.D)
    gain = (solution.equilibria(inputs=0.4001)[0].x - rest.x) / 1e-4
    assert control.dcgain(system) == pytest.approx(gain[0], rel=1e-3)
    level, h = rest.z
    A = np.array([[-0.3, 2 + h], [-2 - 0.5 * h, -0.3 - 0.5 * level]])
    for s in (1j, 10j, 4j / 0.12):
        undelayed = np.linalg.solve(s * np.eye(2) - A, [0, 1])[0] + 0.5
        assert system(s) == pytest.approx(undelayed * np.exp(-0.12 * s), rel=np.radians(1))


def test_casadi_has_the_rates_and_the_states(solution, typical):
    z, u, p = typical(solution)
    acting = np.append(u, [0.0] * solution.model.layout.timed)
    h = 1e-7 * solution.model.time_scale
    far = [] if solution.certificate.guard is None else [3 * solution.certificate.bounds[1]]
    for state in (z, *far):
        rates, states = (each.full().ravel() for each in solution.to_casadi()(state, acting, p))
        drives = given(np.tile(u, (2, 1)) if len(u) else u, p)
        path, y = solution._predictor.path(state, np.array([0, h]), **drives, rtol=1e-12)
        assert rates == pytest.approx((path[1] - path[0]) / h, abs=1e-3 * abs(rates).max())
        np.testing.assert_allclose(states, solution._basis.decode(y[0]), rtol=1e-9)


def test_equilibria_and_linearisations_agree_with_casadi(solution, typical):
    z, u, p = typical(solution)
    if solution.model.layout.timed:
        with pytest.raises(ValueError, match="depends on the time"):
            solution.equilibria()
        return
    function = solution.to_casadi()
    for each in solution.equilibria(**given(u, p)):
        rates, states = (part.full().ravel() for part in function(each.z, u, p))
        assert abs(rates * solution.model.time_scale / solution.model.scale).max() < 1e-7
        np.testing.assert_allclose(each.x, states, atol=1e-9)

    n, point = len(z), casadi.SX.sym("point", len(z) + len(u))
    both = casadi.vertcat(*function(point[:n], point[n:, 0], p))
    slopes = casadi.Function("slopes", [point], [casadi.jacobian(both, point)])(
        np.append(z, u)
    ).full()
    linear = solution.linearize(z, **given(u, p))
    assert linear.A[:n, :n] == pytest.approx(slopes[:n, :n])
    assert linear.C[:, :n] == pytest.approx(slopes[n:, :n])
    if len(linear.A) == n:
        assert np.vstack([linear.B, linear.D]) == pytest.approx(slopes[:, n:])


def test_wrong_arguments_are_refused(plant, model_of):
    with pytest.raises(ValueError, match="one number for each of valve"):
        plant[0].equilibria()
    with pytest.raises(ValueError, match="no parameters"):
        plant[0].equilibria(inputs=0, parameters=1)
    with pytest.raises(ValueError, match="2 coordinates"):
        plant[0].linearize([1.0], inputs=0)
    guarded = model_of("version_4_guarded")
    drives = {"inputs": [0.0] * len(guarded.input_names) or None}
    with pytest.raises(ValueError, match="guard acts"):
        guarded.linearize(10 * guarded.certificate.bounds[1], **drives)


def test_the_report_of_a_driven_model_has_its_responses(plant, tmp_path):
    from quadkeras.report.responses import Responses
    from quadkeras.report.subject import Subject

    plant[0].report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert all(part in page for part in ("Steps", "Static curve", "with its dead time"))
    level, rest = Responses.of(Subject(plant[0], None))._branch(0, 1.0)[-1]
    assert rest.x == pytest.approx(plant[0].equilibria(inputs=level)[0].x)
