"""Tests of whether a model's residuals are only noise, and of what they depend on if not.

A right model's residuals cannot be predicted from anything in the past. Each test but the last adds
functions of the past to the rates, and asks how far they would lower χ² once the model's own
parameters have been refitted. That is Rao's score test, and it needs no new fit.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, signal, stats

from quadkeras.fitting.likelihood.estimation import Estimate
from quadkeras.fitting.likelihood.passes import FilterPass
from quadkeras.utils.typing import Array

# The chance that one test fails a right model, if its noise is exactly of the fitted kind.
_LEVEL = 1e-4
# A test must also find this share of the residuals' sum of squares. Long records show faults that
# are too slight to matter.
_LEAST_SHARE = 0.01
# The lags of the test of Ljung and Box, and the fewest samples for each.
_LAGS = 20
_SAMPLES_A_LAG = 10
# In samples, the time constants with which the past of each state and input is averaged.
_MEMORIES = (1.0, 4.0, 16.0)
# The quantiles of a variable at which a step in its effect is sought, and the step's width.
_STEP_PLACES = (0.1, 0.3, 0.5, 0.7, 0.9)
_STEP_WIDTH = 0.3
# Directions in which further terms add less than this share of their information are dropped.
_RANK_TOLERANCE = 1e-9


class Finding(NamedTuple):
    """What one test found.

    Attributes:
        test: `"nonlinear"`, `"past inputs"`, `"past states"` or `"own past"`.
        subject: the place of the state or input that shows it most, in `(states, inputs)`.
        gain: by how much χ² would fall.
        degrees: its degrees of freedom, which is what chance alone would give.
        measurements: how many were tested.
    """

    test: str
    subject: int
    gain: float
    degrees: int
    measurements: int

    @property
    def excess(self) -> float:
        """The gain beyond that which chance may give."""
        return self.gain - float(stats.chi2.isf(_LEVEL, max(self.degrees, 1)))

    @property
    def has_failed(self) -> bool:
        """Whether the residuals are clearly not noise."""
        return self.excess > 0 and self.gain - self.degrees > _LEAST_SHARE * self.measurements


def failed_tests(estimate: Estimate) -> list[Finding]:
    """Test the residuals of `estimate`, and return the tests that fail, the clearest first."""
    filtered = estimate.filtered
    samples = filtered.samples
    n = estimate.system.n
    k = samples.inputs.shape[1]
    # What is known when each step begins. The inputs act in it, so they are known too.
    states = np.roll(filtered.innovations.means[:, :n], 1, axis=0)
    inputs = samples.drives[:, :, :k].mean(axis=1)
    variables = np.hstack([states, inputs])
    of_steps = variables[samples.steps > 0]
    variables = (variables - of_steps.mean(axis=0)) / (of_steps.std(axis=0) + 1e-300)
    rows_a_sample = len(samples.y) / len(samples.rows)

    tester = _ScoreTest(estimate)
    bends = {place: _bends(variables[:, place]) for place in range(n + k)}
    pasts = {place: _pasts(variables[:, place], rows_a_sample) for place in range(n + k)}
    findings = [
        tester.clearest("nonlinear", bends),
        tester.clearest("past states", {place: pasts[place] for place in range(n)}),
        _ljung_box(filtered),
    ]
    if k:
        findings.append(tester.clearest("past inputs", {n + j: pasts[n + j] for j in range(k)}))
    failed = [finding for finding in findings if finding.has_failed]
    return sorted(failed, key=lambda finding: -finding.excess)


class _ScoreTest:
    """Measures what further terms in the rates would explain of an estimate's residuals."""

    def __init__(self, estimate: Estimate) -> None:
        self.filtered = estimate.filtered
        self.jacobian = estimate.jacobian
        self.factor = linalg.cho_factor(estimate.information)
        # What the model's own parameters could still explain must not count.
        residuals = self.filtered.residuals
        own = linalg.cho_solve(self.factor, residuals @ self.jacobian)
        self.residuals = residuals - self.jacobian @ own
        self.variance = float(np.mean(residuals**2))

    def clearest(self, test: str, terms: dict[int, Array]) -> Finding:
        """Try the `terms` `(T, any)` of each variable in turn, and return the clearest finding."""
        findings = [
            Finding(test, place, *self._gain(own_terms), len(self.residuals))
            for place, own_terms in terms.items()
        ]
        return max(findings, key=lambda finding: finding.excess)

    def _gain(self, terms: Array) -> tuple[float, int]:
        """Return the fall in χ² if every rate had these `terms`, and its degrees of freedom."""
        everywhere = np.ones((self.filtered.system.n, terms.shape[1]), bool)
        further = self.filtered.sensitivities(everywhere, terms)
        further /= np.linalg.norm(further, axis=0) + 1e-300
        coupling = self.jacobian.T @ further
        information = further.T @ further - coupling.T @ linalg.cho_solve(self.factor, coupling)
        values, vectors = np.linalg.eigh(information)
        is_new = values > _RANK_TOLERANCE
        scores = self.residuals @ further @ vectors[:, is_new]
        return float(np.sum(scores**2 / values[is_new])) / self.variance, int(is_new.sum())


def _bends(variable: Array) -> Array:
    """Return functions of a standardised variable that no parabola follows: steps, and a cube."""
    places = np.quantile(variable, _STEP_PLACES)
    steps = np.tanh((variable[:, None] - places) / _STEP_WIDTH)
    return np.column_stack([steps, variable**2, variable**3])


def _pasts(variable: Array, rows_a_sample: float) -> Array:
    """Return averages of a variable's past, as first-order lags of one and two stages give them."""
    averages = []
    for memory in _MEMORIES:
        kept = np.exp(-1 / (memory * rows_a_sample))
        once = signal.lfilter([0, 1 - kept], [1, -kept], variable)
        averages += [once, signal.lfilter([1 - kept], [1, -kept], once)]
    return np.column_stack(averages)


def _ljung_box(filtered: FilterPass) -> Finding:
    """Test each sensor's residuals for correlation with their own past, and return the clearest."""
    innovations = filtered.innovations
    findings = []
    for sensor, measured in enumerate(filtered.is_measured.T):
        deviations = np.sqrt(innovations.variances[measured, sensor])
        series = innovations.errors[measured, sensor] / deviations
        count = len(series)
        lags = np.arange(1, min(_LAGS, count // _SAMPLES_A_LAG) + 1)
        products = np.array([series[lag:] @ series[:-lag] for lag in lags])
        correlations = products / (series @ series + 1e-300)
        gain = count * (count + 2) * np.sum(correlations**2 / (count - lags))
        findings.append(Finding("own past", sensor, float(gain), len(lags), count))
    return max(findings, key=lambda finding: finding.excess)
