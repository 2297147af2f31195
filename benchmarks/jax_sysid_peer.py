"""Fit jax-sysid and forecast with it, for `measured.py`. It runs in an environment of its own.

The model is the residual network of its documentation, with 16 tanh units, trained as there.
The arguments are two JSON files: the job that `measured.py` wrote, and one for the answer.
"""

import json
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax_sysid.models import Model

UNITS = 16


@jax.jit
def state(x, u, params):
    A, B, _, W1, W2, W3, b1, b2, *_ = params
    return A @ x + B @ u + W3 @ jnp.tanh(W1 @ x + W2 @ u + b1) + b2


@jax.jit
def output(x, u, params):
    _, _, C, *_, W4, W5, b3, b4 = params
    return C @ x + W5 @ jnp.tanh(W4 @ x + b3) + b4


def fit(runs, nx, seed):
    ys, us = map(list, zip(*runs, strict=True))
    ny, nu, normal = ys[0].shape[1], us[0].shape[1], np.random.default_rng(seed).normal
    linear = [0.5 * np.eye(nx), normal(0, 0.1, (nx, nu)), normal(0, 0.1, (ny, nx))]
    inner = [normal(0, 0.1, shape) for shape in ((UNITS, nx), (UNITS, nu), (nx, UNITS))]
    outer = [normal(0, 0.1, shape) for shape in ((UNITS, nx), (ny, UNITS))]
    model = Model(nx, ny, nu, state_fcn=state, output_fcn=output)
    model.init(
        [*linear, *inner, np.zeros(UNITS), np.zeros(nx), *outer, np.zeros(UNITS), np.zeros(ny)]
    )
    model.loss(rho_x0=1e-4, rho_th=1e-4)
    model.optimization(adam_epochs=1000, lbfgs_epochs=1000, iprint=-1)
    model.fit(ys, us)
    return model


def main():
    jax.config.update("jax_enable_x64", True)
    job = json.loads(Path(sys.argv[1]).read_text())
    start = time.perf_counter()
    model = fit([(np.array(y), np.array(u)) for y, u in job["train"]], job["order"], job["seed"])
    seconds, forecasts = time.perf_counter() - start, []
    for past, u in job["test"]:
        past, u = np.array(past), np.array(u)
        x0 = model.learn_x0(
            u[: len(past)], past, RTS_epochs=10, verbosity=False, LBFGS_refinement=True
        )
        forecasts.append(np.asarray(model.predict(x0, u)[0]).tolist())
    Path(sys.argv[2]).write_text(json.dumps({"seconds": seconds, "forecasts": forecasts}))


if __name__ == "__main__":
    main()
