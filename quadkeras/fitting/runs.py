"""Scaled runs, as the fitting code passes them round."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from quadkeras.fitting.drive import Drive
from quadkeras.systems.layout import Layout
from quadkeras.utils.typing import Array


@dataclass(frozen=True, eq=False)
class Run:
    """States `x` at times `t`.

    Attributes:
        slopes: the derivatives, where the user gave them.
        lost: for each sample, the squared norm of the part that the basis misses.
        norms: for each sample, the squared norm of the user's own states.
        smooth: for noisy or gappy states, a smooth curve through them.
        drive: its inputs and parameters, if any, with `clock` the user's own times.
        index: which of the user's runs it is, or is a part of.
    """

    x: Array
    t: Array
    slopes: Array | None = None
    lost: Array | None = None
    norms: Array | None = None
    smooth: Array | None = None
    drive: Drive | None = None
    clock: Array = field(default_factory=lambda: np.empty(0))
    index: int = 0

    @property
    def layout(self) -> Layout:
        """That of a scaled system."""
        return Layout(self.x.shape[1]) if self.drive is None else self.drive.layout.normalised()

    @property
    def guess(self) -> Array:
        """The best guess at the true states that needs no model."""
        return self.x if self.smooth is None else self.smooth

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, part: slice) -> "Run":
        arrays = {name: a for name, a in vars(self).items() if isinstance(a, np.ndarray)}
        return replace(self, **{name: array[part] for name, array in arrays.items()})  # type: ignore[arg-type]


Runs = Sequence[Run]


def travel(run: Run) -> Array:
    """The length of the path up to each sample. Missing values add nothing."""
    strides = np.sqrt(np.nansum(np.diff(run.guess, axis=0) ** 2, axis=1))
    return np.concatenate([[0.0], np.cumsum(strides)])


def complete(x: Array) -> Array:
    """Which samples have no missing value."""
    return np.asarray(np.isfinite(x).all(axis=-1))


def typical_step(runs: Runs) -> float:
    return float(np.median(np.concatenate([np.diff(run.t) for run in runs])))


def spread(total: int, count: int) -> Array:
    """At most `count` evenly spread indices below `total`, the first and last among them."""
    return np.unique(np.linspace(0, total - 1, min(count, total)).round().astype(int))


def some_states(runs: Runs, count: int = 200) -> Array:
    """About `count` complete samples from all over the runs."""
    chosen = [runs[k].guess[complete(runs[k].guess)] for k in spread(len(runs), count // 2)]
    return np.concatenate([x[spread(len(x), count // len(chosen))] for x in chosen])
