"""For a driven model: its step responses, its frequency response and its static curve."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from quadkeras.plots.figure import ALARM, MODEL, add_legend, new_figure, plain, style
from quadkeras.report.figures import Image, embedded, label
from quadkeras.report.subject import Subject
from quadkeras.results import analysis
from quadkeras.results.analysis import Equilibrium
from quadkeras.systems import SimulationError
from quadkeras.systems.signals import Signal
from quadkeras.utils.typing import Array

# The most inputs and outputs that are drawn.
MOST_INPUTS = 3
_MOST_OUTPUTS = 3
_POINTS = 200
# A step is followed for so many of the slowest time constants, but for no longer scaled time.
_TIME_CONSTANTS = 5.0
_LONGEST = 300.0
# The static curve has so many values of the input on each side of its mean.
_LEVELS = 12


@dataclass(frozen=True, eq=False)
class Responses:
    """The figures of a model about its `rest`, under the mean `inputs` and some `parameters`."""

    subject: Subject
    inputs: Array
    parameters: Array
    rest: Equilibrium

    @classmethod
    def of(cls, subject: Subject) -> "Responses | None":
        """Find the equilibrium nearest the data, a stable one first. None if there is none."""
        layout = subject.layout
        # An older file does not know the mean, so the middle of the range stands in.
        inputs = np.array(subject.kept.get("mean_inputs") or np.mean(layout.inputs, axis=1))
        parameters = np.reshape(layout.parameters, (-1, 2)).mean(axis=1)
        drives = np.append(inputs, parameters)
        found = analysis.equilibria(subject.solution._snapshot, drives, subject.samples)
        found.sort(key=lambda each: not each.stable)
        return cls(subject, inputs, parameters, found[0]) if found else None

    def steps(self, a: int) -> Image:
        """Draw the model's replies to steps of input `a`, to both ends of its range."""
        predictor = self.subject.predictor
        slowest = max(-self.rest.eigenvalues[0].real, 1e-300)
        duration = min(_TIME_CONSTANTS / slowest, _LONGEST * self.subject.solution.model.time_scale)
        times = np.linspace(0, duration + predictor.delay[a], _POINTS)
        times = np.append(-times[_POINTS // 20 : 0 : -1], times)
        figure, panels = self._panels(len(self._outputs))
        for level, color in zip(self.subject.layout.inputs[a], (ALARM, MODEL), strict=True):
            u = np.tile(self.inputs, (len(times), 1))
            u[times >= 0, a] = level
            parameters = self.parameters if len(self.parameters) else None
            step = Signal(u, times, "hold")
            try:
                _, y = predictor.path(self.rest.z, times, step, parameters, rtol=1e-6)
            except SimulationError:
                continue
            x = self.subject.basis.decode(y)
            for panel, k in zip(panels, self._outputs, strict=True):
                panel.plot(times, x[:, k], color=color, label=f"step to {level:.3g}")
        return self._finished(figure, panels, "time", "Responses to steps of the input.")

    def bode(self, a: int) -> Image:
        """Draw the gain and the phase from input `a`, up to the data's Nyquist frequency."""
        snapshot = self.subject.solution._snapshot
        A, B, C, D = analysis.slopes(snapshot, self.rest.z, np.append(self.inputs, self.parameters))
        highest = np.pi / snapshot.sampling_time
        lowest = np.clip(abs(self.rest.eigenvalues).min() / 10, 1e-4 * highest, 1e-2 * highest)
        omega = np.geomspace(lowest, highest, _POINTS)
        states = np.linalg.solve(1j * omega[:, None, None] * np.eye(len(A)) - A, B[:, a])
        replies = states @ C[self._outputs].T + D[self._outputs, a]
        lags = omega[:, None] * snapshot.observation.delay[a]
        phases = np.unwrap(np.angle(replies), axis=0) - lags

        figure, (gain, phase) = self._panels(2)
        for k, name in enumerate(self._output_names):
            color = style(k)["color"]
            gain.loglog(omega, np.maximum(abs(replies[:, k]), 1e-30), color=color, label=name)
            phase.semilogx(omega, np.degrees(phases[:, k]), color=color)
        gain.set_ylabel("gain")
        phase.set(xlabel="radians per unit of time", ylabel="phase, degrees")
        add_legend(figure, gain)
        return embedded(figure, 3.6, "The gain and the phase of the linearised model.")

    def static_curve(self, a: int) -> Image:
        """Draw the equilibrium as input `a` goes from its mean to both ends of its range."""
        below, above = (self._branch(a, end) for end in self.subject.layout.inputs[a])
        levels, rests = zip(*below[::-1], *above, strict=True)
        x = np.array([rest.x for rest in rests])
        is_stable = np.array([rest.stable for rest in rests])
        figure, panels = self._panels(len(self._outputs))
        for panel, k in zip(panels, self._outputs, strict=True):
            panel.plot(levels, np.where(is_stable, x[:, k], np.nan), ".-", color=MODEL)
            if not is_stable.all():
                unstable = np.where(is_stable, np.nan, x[:, k])
                panel.plot(levels, unstable, "x:", color=ALARM, label="unstable")
        name = plain(label(self.subject.solution.input_names[a]))
        return self._finished(figure, panels, name, "The outputs at rest, against the input.")

    def _branch(self, a: int, end: float) -> list[tuple[float, Equilibrium]]:
        """Follow the equilibrium as input `a` goes to `end`, for as long as it is found."""
        found = [(self.inputs[a], self.rest)]
        drives = np.append(self.inputs, self.parameters)
        for level in np.linspace(self.inputs[a], end, _LEVELS + 1)[1:]:
            drives[a] = level
            _, latest = found[-1]
            rests = analysis.from_starts(self.subject.solution._snapshot, drives, latest.z[None])
            if not rests:
                break
            found.append((level, rests[0]))
        return found

    @cached_property
    def _outputs(self) -> Array:
        return self.subject.basis._shown(_MOST_OUTPUTS)[:_MOST_OUTPUTS]

    @property
    def _output_names(self) -> list[str]:
        return [plain(label(self.subject.state(k), 16)) for k in self._outputs]

    def _panels(self, count: int) -> tuple[Figure, list[Axes]]:
        figure = new_figure(1, 1)
        panels = list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])
        for panel in panels:
            panel.spines[["top", "right"]].set_visible(False)
        return figure, panels

    def _finished(self, figure: Figure, panels: list[Axes], across: str, alt: str) -> Image:
        for panel, name in zip(panels, self._output_names, strict=True):
            panel.set_ylabel(name)
        panels[-1].set_xlabel(across)
        add_legend(figure, panels[0])
        return embedded(figure, 1.6 + 1.0 * len(panels), alt)
