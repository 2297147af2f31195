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
# In samples: the time constants of a missing state, and the dead times, that are tried.
_MEMORIES = (1.0, 3.0, 10.0, 30.0)
_DELAYS = (0.5, 1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20)
# Further states can mimic a dead time, but not the reverse, so its gain counts this many times.
_DELAY_PREFERENCE = 1.3
# The lags of each sensor's residuals that stand for noise of an unknown kind.
_NOISE_LAGS = (1, 2, 3, 4, 6, 9, 13, 20)
# How many random functions of all variables together are tried.
_JOINT_BENDS = 12
# The quantiles of a variable at which a step in its effect is sought, and the step's width.
_STEP_PLACES = (0.1, 0.3, 0.5, 0.7, 0.9)
_STEP_WIDTH = 0.3
# Directions in which further terms add less than this share of their information are dropped.
_RANK_TOLERANCE = 1e-9


class Finding(NamedTuple):
    """What one test found.

    Attributes:
        test: what the residuals were tested against. `"nonlinear"`: other functions of the states
            and inputs. `"delay"`: earlier inputs. `"memory"`: a further state that the others
            drive. `"own past"`: their own earlier values.
        gain: by how much χ² would fall.
        degrees: its degrees of freedom, which is what chance alone would give.
        measurements: how many were tested.
        subject: the place in `(states, inputs)` of the variable that shows it most, if one does.
        delay: the dead time that explains the most, in scaled time.
    """

    test: str
    gain: float
    degrees: int
    measurements: int
    subject: int | None = None
    delay: float = 0.0

    @property
    def excess(self) -> float:
        """The gain beyond that which chance may give."""
        return self.gain - float(stats.chi2.isf(_LEVEL, max(self.degrees, 1)))

    @property
    def blames_form(self) -> bool:
        """Whether it is about the equations, and not only about the noise model."""
        return self.test != "own past"

    @property
    def has_failed(self) -> bool:
        """Whether the residuals are clearly not noise."""
        return self.excess > 0 and self.gain - self.degrees > _LEAST_SHARE * self.measurements


def failed_tests(estimate: Estimate) -> list[Finding]:
    """Test the residuals of `estimate`, and return the tests that fail, the clearest first.

    Any fault may show in the residuals' own past, so that test comes last. If it fails, the others
    count only what that past cannot explain, since noise of an unknown kind would fail them too.
    """
    own_past = _clearest(ljung_box(estimate.filtered))
    tester = _ScoreTest(estimate, allows_own_past=own_past.has_failed)
    samples = estimate.filtered.samples
    n = estimate.system.n
    variables = _variables(estimate)
    rows_a_sample = len(samples.y) / len(samples.rows)

    bends = [
        tester.of("nonlinear", _bends(variable))._replace(subject=place)
        for place, variable in enumerate(variables.T)
    ]
    bends.append(tester.of("nonlinear", _joint_bends(variables)))
    memories = [tester.of("memory", _lagged(variables, rows_a_sample * m)) for m in _MEMORIES]
    groups = [bends, memories]
    if variables.shape[1] > n:
        delays = samples.interval * np.array(_DELAYS)
        earlier = [_earlier(variables[:, n:], samples.steps, delay) for delay in delays]
        pairs = zip(earlier, delays, strict=True)
        groups.append([tester.of("delay", u)._replace(delay=delay) for u, delay in pairs])

    findings = [_clearest(group) for group in groups]

    def clearness(finding: Finding) -> float:
        return finding.excess * (_DELAY_PREFERENCE if finding.test == "delay" else 1.0)

    findings.sort(key=clearness, reverse=True)
    return [finding for finding in (*findings, own_past) if finding.has_failed]


def _clearest(findings: list[Finding]) -> Finding:
    return max(findings, key=lambda finding: finding.excess)


def _variables(estimate: Estimate) -> Array:
    """Return the states as they are known when each step begins, and its inputs, standardised."""
    samples = estimate.filtered.samples
    states = np.roll(estimate.filtered.innovations.means[:, : estimate.system.n], 1, axis=0)
    inputs = samples.drives[:, :, : samples.inputs.shape[1]].mean(axis=1)
    variables = np.hstack([states, inputs])
    # The row at which a run begins has no step, so it takes the next one's values.
    first_rows = np.flatnonzero(samples.steps[:-1] == 0)
    variables[first_rows] = variables[first_rows + 1]
    return (variables - variables.mean(axis=0)) / (variables.std(axis=0) + 1e-300)


class _ScoreTest:
    """Measures what further terms in the rates would explain of an estimate's residuals."""

    def __init__(self, estimate: Estimate, allows_own_past: bool) -> None:
        self.filtered = estimate.filtered
        self.jacobian = estimate.jacobian
        information = estimate.information
        if allows_own_past:
            lagged = _lagged_residuals(self.filtered)
            coupling = self.jacobian.T @ lagged
            of_lagged = lagged.T @ lagged + np.eye(lagged.shape[1])
            information = np.block([[information, coupling], [coupling.T, of_lagged]])
            self.jacobian = np.hstack([self.jacobian, lagged])
        self.factor = linalg.cho_factor(information)
        # What the model's own parameters could still explain must not count.
        residuals = self.filtered.residuals
        own = linalg.cho_solve(self.factor, residuals @ self.jacobian)
        self.residuals = residuals - self.jacobian @ own
        self.variance = float(np.mean(residuals**2))

    def of(self, test: str, terms: Array) -> Finding:
        """Find the fall in χ² if every rate also had these `terms` `(T, any)`."""
        everywhere = np.ones((self.filtered.system.n, terms.shape[1]), bool)
        further = self.filtered.sensitivities(everywhere, terms)
        further /= np.linalg.norm(further, axis=0) + 1e-300
        coupling = self.jacobian.T @ further
        information = further.T @ further - coupling.T @ linalg.cho_solve(self.factor, coupling)
        values, vectors = np.linalg.eigh(information)
        is_new = values > _RANK_TOLERANCE
        scores = self.residuals @ further @ vectors[:, is_new]
        gain = float(np.sum(scores**2 / values[is_new])) / self.variance
        return Finding(test, gain, int(is_new.sum()), len(self.residuals))


def _bends(variable: Array) -> Array:
    """Return functions of a standardised variable that no parabola follows: steps, and a cube."""
    places = np.quantile(variable, _STEP_PLACES)
    steps = np.tanh((variable[:, None] - places) / _STEP_WIDTH)
    return np.column_stack([steps, variable**2, variable**3])


def _joint_bends(variables: Array) -> Array:
    """Return the outputs of a fixed random tanh layer, whose sums approximate smooth functions."""
    rng = np.random.default_rng(0)
    count = variables.shape[1]
    weights = rng.normal(size=(count, _JOINT_BENDS)) / np.sqrt(count)
    return np.tanh(variables @ weights + rng.normal(size=_JOINT_BENDS))


def _lagged(variables: Array, memory: float) -> Array:
    """Return the variables after one and after two first-order lags, of `memory` rows each."""
    kept = np.exp(-1 / memory)
    once = signal.lfilter([1 - kept], [1, -kept], variables, axis=0)
    twice = signal.lfilter([1 - kept], [1, -kept], once, axis=0)
    return np.hstack([once, twice])


def _lagged_residuals(filtered: FilterPass) -> Array:
    """Return a row for each measurement, and a column for each sensor and each lag of its own."""
    sensors = np.nonzero(filtered.is_measured)[1]
    columns = np.zeros((len(sensors), filtered.is_measured.shape[1], len(_NOISE_LAGS)))
    for sensor in np.unique(sensors):
        (rows,) = np.nonzero(sensors == sensor)
        for place, lag in enumerate(_NOISE_LAGS):
            columns[rows[lag:], sensor, place] = filtered.residuals[rows[:-lag]]
    return columns.reshape(len(sensors), -1)


def _earlier(inputs: Array, steps: Array, delay: float) -> Array:
    """Return the `inputs` of each of the `steps` as they were a `delay` before."""
    middles = np.cumsum(steps) - steps / 2
    return np.column_stack([np.interp(middles - delay, middles, column) for column in inputs.T])


def ljung_box(filtered: FilterPass) -> list[Finding]:
    """Test each sensor's residuals for correlation with their own past."""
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
        findings.append(Finding("own past", float(gain), len(lags), count, subject=sensor))
    return findings
