import json

import numpy as np
import pytest

import quadkeras as qk


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, t = tmp_path_factory.mktemp("guarantees"), np.linspace(0, 3, 40)
    # x' = x² − x, which blows up from beyond 1.
    np.savez(folder / "operators.npz", A=[[-1.0]], H=[[1.0]], B=[0.0])
    np.savetxt(folder / "run.csv", np.c_[t, 1 / (1 + np.exp(t))], header="t x")
    return folder


def test_guard_gives_a_proof_that_lasts_and_is_never_silent(command):
    status, out, _ = command("guard operators.npz run.csv -o guarded.keras")
    assert status == 0 and "Guarded: the equations hold" in out
    for line in ("guarded.keras -o proof.json", "proof.json"):
        assert json.loads(command(f"certify {line} --json")[1])["kind"] == "guarded"
    assert command("simulate guarded.keras run.csv -q")[2] == ""
    status, out, err = command("simulate guarded.keras --start 50 --until 30 --json")
    assert (status, err.count("Warning: The simulation met the guard at t = 0.")) == (0, 1)
    assert json.loads(out)["states"][-1][0] <= qk.load("guarded.keras").bounds[1][0]
    assert "cannot hold a guard" in command("export guarded.keras -o out.npz")[2]


def test_certify_seeks_a_positive_proof_on_request(command):
    status, out, _ = command("certify operators.npz --positive --json")
    assert (status, json.loads(out)["kind"]) == (0, "positive")


@pytest.mark.parametrize("flag", ["--center", "--quadratic"])
def test_a_flag_of_the_basis_needs_a_basis(command, flag):
    assert f"{flag} shapes a POD" in command(f"fit run.csv {flag} -o m.keras")[2]


def test_a_fit_that_runs_out_of_time_is_still_bounded(folder, command):
    status, out, err = command("fit run.csv --stability bounded --time-limit 1e-6 -o m.keras -q")
    assert (status, err, out.count("The time limit ended the fit")) == (0, "", 1)
    assert qk.load(folder / "m.keras").certificate.basin_level > 1e6
