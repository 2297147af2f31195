"""Fit SysIdentPy and forecast with it, for `rigs.py`. It runs in an environment of its own.

Each output gets a polynomial NARX model, whose terms FROLS selects. The lags and the degree are
those that simulate the last quarter of the training run best. The arguments are as for
`jax_sysid_peer.py`.
"""

import json
import sys
import time
from itertools import product
from pathlib import Path

import numpy as np
from sysidentpy.basis_function import Polynomial
from sysidentpy.model_structure_selection import FROLS
from sysidentpy.parameter_estimation import LeastSquares

LAGS = (2, 4, 8)
DEGREES = (1, 2)


def fitted(y, u, lags, degree):
    input_lags = [list(range(1, lags + 1))] * u.shape[1] if u.shape[1] > 1 else lags
    model = FROLS(
        ylag=lags,
        xlag=input_lags,
        order_selection=True,
        n_info_values=20,
        info_criteria="bic",
        estimator=LeastSquares(),
        basis_function=Polynomial(degree=degree),
    )
    return model.fit(X=u, y=y)


def simulated(model, past, u):
    """The output under `u`, which begins with the `past`."""
    unused = len(past) - model.max_lag
    return np.vstack([past[:unused], model.predict(X=u[unused:], y=past[unused:])])


def best_model(y, u):
    cut = 3 * len(y) // 4

    def held_out_error(settings):
        model = fitted(y[:cut], u[:cut], *settings)
        error = np.mean((simulated(model, y[cut : cut + max(LAGS)], u[cut:]) - y[cut:]) ** 2)
        return error if np.isfinite(error) else np.inf

    return fitted(y, u, *min(product(LAGS, DEGREES), key=held_out_error))


def main():
    job = json.loads(Path(sys.argv[1]).read_text())
    y, u = map(np.array, job["train"][0])
    start = time.perf_counter()
    models = [best_model(column[:, None], u) for column in y.T]
    seconds = time.perf_counter() - start
    forecasts = []
    for past, inputs in job["test"]:
        pairs = zip(models, np.array(past).T, strict=True)
        outputs = [simulated(model, own[:, None], np.array(inputs)) for model, own in pairs]
        forecasts.append(np.hstack(outputs).tolist())
    Path(sys.argv[2]).write_text(json.dumps({"seconds": seconds, "forecasts": forecasts}))


if __name__ == "__main__":
    main()
