"""`Solution`, which is a fitted model with its proof, and `load`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import StateSpace

from quadkeras.certificates import Certificate
from quadkeras.data import Trajectories
from quadkeras.export.casadi_function import casadi_function
from quadkeras.report import write_report
from quadkeras.results import analysis, ensemble, lyapunov, prediction, runs, storage, text
from quadkeras.results.analysis import Equilibrium
from quadkeras.results.fitted import FittedModel
from quadkeras.results.past import checked_past
from quadkeras.systems.driven import GeneralSystem, System
from quadkeras.systems.system import MAX_STEPS
from quadkeras.utils.arguments import whole
from quadkeras.utils.files import PathLike
from quadkeras.utils.typing import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Solution(FittedModel):
    """A fitted model with its proof, as `solve` and `load` return it.

    `Solution(model)` wraps a model that you trained yourself. The system and the proof always
    follow the model's present weights.

    Your `N` states are `x`. The system's `n` coordinates `z` are the same, unless the model has a
    basis or hidden states.

    Args:
        model: a model from `build_model`, or that of another solution.

    Attributes:
        model: the `keras.Model`, which holds everything else.
    """

    def encode(self, x: ArrayLike, *, inputs: ArrayLike | None = None) -> Array:
        """Convert your states to the system's coordinates.

        Args:
            x: `(..., N)`.
            inputs: as for `decode`.

        Returns:
            The coordinates `(..., n)`. Hidden states come last, at their likeliest values.
        """
        return self._predictor.encode(x, inputs)

    def decode(self, z: ArrayLike, *, inputs: ArrayLike | None = None) -> Array:
        """Convert the system's coordinates to your states.

        Args:
            z: `(..., n)`.
            inputs: `(..., k)`, their values after any dead time. They matter only where inputs add
                directly to the measurements, and are 0 if left out.

        Returns:
            The states `(..., N)`.
        """
        return self._predictor.decode(z, inputs)

    def system_at(self, parameters: ArrayLike) -> System:
        """Fix the parameters of the system.

        Args:
            parameters: one value each. A value outside the training range gets a warning.

        Returns:
            The system without parameters. It keeps its inputs, if it has any.
        """
        if not isinstance(self.system, GeneralSystem) or not self.parameter_names:
            raise ValueError("This model has no parameters. Use `.system` and `.certificate`.")
        system = self.system.at(parameters)
        self._warn_of_extrapolation(parameters, stacklevel=3)
        return system

    def certificate_at(
        self, parameters: ArrayLike | None = None, *, input_bound: ArrayLike | None = None
    ) -> Certificate:
        """Search for a new proof, at one value of the parameters or for another bound on inputs.

        Args:
            parameters: one value each. If left out, the proof covers their whole training ranges.
            input_bound: the largest `|u|`, as one number or one an input. By default, the largest
                seen in training.

        Returns:
            The proof, whose kind is `"none"` if none was found. `certificate` stays as it is.
        """
        system = self.system if parameters is None else self.system_at(parameters)
        return self._snapshot.proof_of(system, input_bound)

    def simulate(
        self,
        x0: ArrayLike,
        times: ArrayLike,
        *,
        inputs: Any = None,
        parameters: ArrayLike | None = None,
        rtol: float = 1e-9,
        max_steps: int = MAX_STEPS,
    ) -> Array:
        """Integrate the model from one start, or from a batch of them.

        Hidden states start at their likeliest values given `x0`; `forecast` estimates them better.
        If a guard acts, one warning gives the earliest time.

        Args:
            x0: the states at `times[0]`, `(N,)` or `(batch, N)`.
            times: `(T,)`, increasing. They choose the output, not the steps.
            inputs: given as for `Trajectories`, and held or interpolated as in the training data.
            parameters: one vector, or for a batch one a start.
            rtol: the relative error allowed in a step.
            max_steps: the most steps for each start.

        Returns:
            The states `(T, N)`, or `(batch, T, N)`.

        Raises:
            SimulationError: when the model diverges or needs more than `max_steps`.
        """
        with self._predicting(parameters) as predictor:
            return predictor.simulate(x0, times, inputs, parameters, rtol=rtol, max_steps=max_steps)

    def forecast(
        self,
        past: ArrayLike,
        times: ArrayLike,
        *,
        inputs: Any = None,
        parameters: ArrayLike | None = None,
    ) -> Array:
        """Continue a record of measurements, which may be noisy and have gaps.

        A Kalman smoother estimates the state from `past`, and the model runs on from there. Any
        fitted load is estimated too, and acts on as it decays. Only a guard's proof covers that.

        Args:
            past: the measurements at `times[:w]`, `(w, N)` or `(batch, w, N)`, NaN where missing.
            times: `(T,)`, increasing: those of the past, and then those to forecast.
            inputs: as for `simulate`. They cover all of `times`, the past too.
            parameters: one vector, or for a batch one a past.

        Returns:
            The states `(T, N)`, or `(batch, T, N)`: the smoothed past, and then the forecast.

        Raises:
            SimulationError: when the model diverges.
        """
        with self._predicting(parameters) as predictor:
            return predictor.forecast(past, times, inputs, parameters)

    def ensemble(
        self,
        past: ArrayLike,
        times: ArrayLike,
        *,
        inputs: Any = None,
        parameters: ArrayLike | None = None,
        count: int = 100,
        seed: int = 0,
    ) -> Array:
        """Draw what will be measured after a record of measurements.

        Each draw has its own coefficients, state after `past`, disturbances and sensor noise, and
        with a basis the part that the basis misses. Their quantiles give a band. For turbulent or
        randomly forced data, a stochastic closure stands for the coefficients and disturbances.

        Args:
            past: as for `forecast`.
            times: as for `forecast`.
            inputs: as for `forecast`.
            parameters: as for `forecast`.
            count: how many to draw.
            seed: fixes the draws.

        Returns:
            The draws `(count, T, N)`, or `(batch, count, T, N)`. At the past's own times they are
            what the sensors might have read instead. A draw that diverges is NaN from there on,
            with a warning.
        """
        count = whole("count", count)
        seed = whole("seed", seed, least=0)
        given, clock = checked_past(past, times, self._basis.n_states)
        self._warn_of_extrapolation(parameters, stacklevel=3)
        drives = {"inputs": inputs, "parameters": parameters}
        return ensemble.measurements(self, given, clock, count, seed, **drives)

    def predict(self, data: Trajectories, steps: int = 1) -> list[Array]:
        """Predict each sample of some runs from the earlier ones.

        A Kalman filter estimates the state at the sample that lies `steps` before, from the
        measurements up to that one. The model runs on from there, under the run's inputs.

        Args:
            data: runs with the model's states, inputs and parameters. They may have gaps.
            steps: how many samples ahead to predict.

        Returns:
            For each run, the predictions `(T, N)`. They are NaN where nothing was measured `steps`
            or more samples before, and where the model diverges.
        """
        steps = whole("steps", steps)
        runs.check_data(self, data)
        self._warn_of_extrapolation(data.parameters, stacklevel=3)
        return prediction.predict(self._uncertainty.model, data, steps)

    def error(self, data: Trajectories) -> float:
        """Simulate each run from its first complete sample, and measure the relative error.

        With hidden states, or with noise and up to 14 states, a run's start is estimated from its
        first fifth, up to 50 samples.

        Args:
            data: runs with the model's states, inputs and parameters.

        Returns:
            The mean over the runs of `‖simulated − x‖ / ‖x‖`. The norm is Frobenius's, with the
            weights of the POD if it has any.

        Raises:
            SimulationError: when the model diverges.
        """
        with self._predicting() as predictor:
            return runs.error(self, predictor, data)

    def sample(self, count: int = 100, *, seed: int = 0) -> list[System]:
        """Draw systems from the uncertainty of the coefficients.

        Args:
            count: how many to draw.
            seed: fixes the draws.

        Returns:
            `count` systems, each with the same kind of proof as `system`. They have no guard.
        """
        return self._uncertainty.sample(whole("count", count), seed)

    def forecast_band(
        self,
        x0: ArrayLike,
        times: ArrayLike,
        *,
        inputs: Any = None,
        parameters: ArrayLike | None = None,
        level: float = 0.95,
        count: int = 100,
        seed: int = 0,
    ) -> tuple[Array, Array]:
        """Simulate systems from `sample`, and give the band that holds most of their paths.

        The band shows only the uncertainty of the coefficients. It takes `x0` as exact, and adds no
        noise. For a band that holds later measurements, use `ensemble`.

        Args:
            x0: as for `simulate`.
            times: as for `simulate`.
            inputs: as for `simulate`.
            parameters: as for `simulate`.
            level: the share of the paths that the band holds, at each time and in each state.
            count: how many systems to draw.
            seed: fixes the draws.

        Returns:
            `(low, high)`, each shaped like the result of `simulate`.
        """
        if not 0 < level < 1:
            raise ValueError(f"level is {level!r}. Give a share between 0 and 1, such as 0.95.")
        paths = []
        with self._predicting(parameters) as predictor:
            for system in self.sample(count, seed=seed):
                sampled = replace(predictor, system=system)
                paths.append(sampled.simulate(x0, times, inputs, parameters))
        low, high = np.quantile(paths, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return low, high

    def lyapunov_exponents(
        self, count: int | None = None, *, inputs: Any = None, parameters: ArrayLike | None = None
    ) -> Array:
        """Estimate the mean rates at which neighbouring runs of the model part, or close in.

        They are measured along a simulation of some 300 oscillations, from a state of the data. A
        positive one shows chaos. Their error is a few hundredths of the largest for chaos, and
        about 0.001 of the data's angular frequency otherwise. No noise or closure acts.

        Args:
            count: how many to give. By default, one for each of the system's coordinates.
            inputs: for a model that has any, a function of the time from 0 on.
            parameters: one vector, for a model that has any.

        Returns:
            The exponents `(count,)` per unit of time, the largest first.

        Raises:
            SimulationError: when the model diverges.
        """
        n = self.system.n
        count = n if count is None else whole("count", count)
        if count > n:
            raise ValueError(
                f"count is {count}, but the system has only {n} exponents. Give fewer."
            )
        with self._predicting(parameters) as predictor:
            return lyapunov.exponents(self, predictor, count, inputs, parameters)

    def equilibria(
        self, *, inputs: ArrayLike | None = None, parameters: ArrayLike | None = None
    ) -> list[Equilibrium]:
        """Find states at which the model rests, by Newton's method from about 100 starts.

        Some may be missed. Of a whole line of equilibria, some points are given. Those where a
        guard acts are left out, and so are a positive model's below 0.

        Args:
            inputs: one constant for each, if the model has any.
            parameters: one value each, if the model has any.

        Returns:
            The equilibria, nearest the data first. Each has your states `.x`, the system's `.z`,
            its `.eigenvalues`, and whether it is `.stable`.
        """
        drives = analysis.constant_drives(self._snapshot, inputs, parameters)
        self._warn_of_extrapolation(parameters, stacklevel=3)
        cloud = self._measured.get("cloud")
        return analysis.equilibria(self._snapshot, drives, np.array(cloud) if cloud else None)

    def linearize(
        self, z: ArrayLike, *, inputs: ArrayLike | None = None, parameters: ArrayLike | None = None
    ) -> StateSpace:
        """Linearise the model about a state, which is usually an equilibrium's `.z`.

        Args:
            z: `(n,)`, in the system's coordinates.
            inputs: one value each, if the model has any.
            parameters: one value each, if the model has any.

        Returns:
            A `scipy.signal.StateSpace` from changes of the inputs to changes of your states. Its
            first states are the changes of `z`. Each dead time adds four more, for its Padé
            approximant, whose phase is right to a degree up to an angular frequency of 4 over it.
        """
        drives = analysis.constant_drives(self._snapshot, inputs, parameters)
        self._warn_of_extrapolation(parameters, stacklevel=3)
        return analysis.linearized(self._snapshot, z, drives)

    def to_casadi(self) -> Any:
        """Write the model, with its guard, as a function of CasADi. It needs the extra `casadi`.

        Returns:
            A `casadi.Function` of `(z, inputs, parameters)`, which gives the `rates` of `z` and
            your `states`. Pass `[]` for what the model lacks. The inputs are those that act after
            any dead time, followed by the time if the model depends on it.
        """
        return casadi_function(self._snapshot)

    def update(self, data: Trajectories, *, seed: int = 0, progress: bool = True) -> "Solution":
        """Refit the model on more data, without searching for its form again.

        The class, the terms, the hidden states, the rank, the dead times and the kinds of noise
        stay. The proof, any guard, the errors and the warnings are made anew. This solution is left
        as it is.

        Args:
            data: all the runs to fit: the earlier ones too, since a model does not keep its data.
                Only samples that it has not seen are held out.
            seed: the same seed gives the same model.
            progress: whether to show progress on standard error.

        Returns:
            The new solution.
        """
        from quadkeras.api.updating import update  # That makes solutions, so it imports this.

        return update(self, data, whole("seed", seed, least=0), progress)

    def plot(self, data: Trajectories | None = None) -> "Figure":
        """Draw a simulation beside a measured run, with the band that should hold 90% of it.

        Args:
            data: its first run is drawn. By default, the training run that the model keeps.

        Returns:
            A Matplotlib figure, with a panel for each of up to six states.
        """
        with self._predicting() as predictor:
            return runs.plot(self, predictor, data)

    def save(self, path: PathLike) -> None:
        """Write the model to a file that `load` opens. A failure leaves an earlier file as it was.

        Args:
            path: a name that ends in `.keras`.
        """
        storage.save_model(self.model, path)

    def export(
        self,
        path: PathLike,
        *,
        format: str | None = None,
        method: str = "auto",
        substeps: int | None = None,
        precision: str | None = None,
    ) -> None:
        """Write the model for use without this package.

        Args:
            path: the file, or a SavedModel's folder.
            format: `"tf_saved_model"`, `"onnx"`, `"litert"`, `"c"` or `"fmu"`, which run; or
                `"npz"`, `"mat"` or `"hdf5"`, which hold the operators, basis and certificate. By
                default the one that the suffix names, or without a suffix a SavedModel.
            method: `"bounded"` steps keep, for every `dt`, any proof that is not just local;
                `"rk4"` steps keep none; `"auto"` is the first if the model has such a proof.
            substeps: a fixed number for each interval. By default they are sized for accuracy.
            precision: `"float32"` for ONNX or C in that precision. LiteRT has no other, and
                everything else is float64.
        """
        self.model.export(path, format, method=method, substeps=substeps, precision=precision)

    def report(self, path: PathLike, data: Trajectories | None = None) -> None:
        """Write one self-contained HTML page on the model's guarantee, equations and errors.

        Args:
            path: a name that ends in `.html`.
            data: runs to forecast on the page, besides those that the model keeps.
        """
        write_report(self, path, data)

    def summary(self) -> dict[str, Any]:
        """Give what printing the solution shows, in a form for programs.

        Returns:
            A dictionary that is strict JSON, so what is unknown or infinite is `None`.
        """
        return text.summary(self)

    def __str__(self) -> str:
        return text.describe(self)

    __repr__ = __str__


def load(path: PathLike) -> Solution:
    """Open a saved model.

    Args:
        path: a `.keras` file from `Solution.save` or `model.save`.

    Returns:
        Its `Solution`. The proof is computed anew from the weights, not read from the file.
    """
    return Solution(storage.load_model(path))
