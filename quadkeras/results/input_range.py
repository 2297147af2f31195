"""The range of the inputs that a call has simulated, beside those of the training and the proof."""

from collections.abc import Sequence

import numpy as np

from quadkeras.certificates import Certificate
from quadkeras.certificates.wording import holds_at_any_time, input_limits
from quadkeras.systems.layout import Ranges
from quadkeras.systems.signals import Signal
from quadkeras.utils.typing import Array

# An input may leave its training range by this share of that range's width, and by rounding.
_MARGIN = 0.05
_ROUNDING = 1e-9
# A function may peak between the times of the output, so it is also read at this many.
_PROBES = 257


class InputsMet:
    """The lowest and the highest value of each input so far. Both are None before there is any."""

    def __init__(self) -> None:
        self.low: Array | None = None
        self.high: Array | None = None

    def add(self, signals: Sequence[Signal], times: Array) -> None:
        """Take in the values that `signals` have from the first of `times` to the last."""
        first = times.min()
        last = times.max()
        for signal in set(signals):  # Runs may share one.
            probes = np.linspace(first, last, 2 if signal.function is None else _PROBES)
            is_used = (first <= signal.times) & (signal.times <= last)
            so_far = [] if self.low is None or self.high is None else [self.low, self.high]
            values = np.vstack([signal(probes), signal.values[is_used], *so_far])
            self.low = values.min(axis=0)
            self.high = values.max(axis=0)

    def outside(self, ranges: Ranges, names: Sequence[str]) -> list[str]:
        """Return a sentence for each input that has clearly left its range in the training."""
        if self.low is None or self.high is None:
            return []
        sentences = []
        # The time has no name here, and may go on beyond the data.
        for name, (low, high), least, most in zip(names, ranges, self.low, self.high, strict=False):
            margin = _MARGIN * (high - low) + _ROUNDING * max(abs(low), abs(high))
            below = low - least
            above = most - high
            if max(below, above) > margin:
                value = least if below > above else most
                sentences.append(
                    f"The input {name} reaches {value:.6g}, outside its training range "
                    f"[{low:.6g}, {high:.6g}]."
                )
        return sentences

    def coverage(self, proof: Certificate) -> str:
        """Say whether `proof` holds for the inputs that were met."""
        assert self.low is not None and self.high is not None
        if proof.kind == "none":
            return "It has no proof."
        if proof.kind == "guarded":
            return "Its guard still bounds its states."
        if proof.kind == "positive" and (self.low < 0).any():
            return "Its proof does not cover inputs below 0."
        sizes = np.maximum(-self.low, self.high)
        if holds_at_any_time(proof):
            sizes[-1] = 0.0
        if proof.input_bound is None or (sizes <= proof.input_bound).all():
            return "Its proof still covers these inputs."
        return (
            f"Its proof does not cover these inputs, but only {input_limits(proof)}. "
            "`certificate_at(input_bound=...)` searches for one that does."
        )
