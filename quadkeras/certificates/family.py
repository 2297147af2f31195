"""The search for one `Q` and centre that serve every input and parameter. It only proposes.

A hint that gives any proof is kept. A set that the programs over all corners give is not shrunk.
"""

from contextlib import suppress
from itertools import product

import numpy as np

from quadkeras.certificates import programs
from quadkeras.certificates.claim import Claim
from quadkeras.certificates.corners import FEW_INPUTS, CornerFrames
from quadkeras.certificates.enclosure import size
from quadkeras.certificates.energies import NULL, energies, null_space
from quadkeras.certificates.lmi import most_definite
from quadkeras.certificates.search import BREAKDOWN, ProofSearch, is_usable
from quadkeras.certificates.trials import LOSSLESS, Trials
from quadkeras.systems import DrivenSystem
from quadkeras.systems.driven import midway
from quadkeras.systems.transform import transform
from quadkeras.utils.typing import Array

# Up to this many states, a local proof is sought among all Q.
_SMALL = 12


class FamilySearch(Trials):
    """Tries the hint, then what suits the middle of the ranges, then programs over all corners."""

    def __init__(self, system: DrivenSystem, Q: Array | None, input_bound: Array) -> None:
        super().__init__(midway(system))
        self.family, self.given, self.bound = system, Q, input_bound
        self._last: tuple[Array, CornerFrames] | None = None

    def run(self) -> None:
        hint = self.system.Q if self.given is None else self.given
        if self.system.center is not None:
            Q = np.eye(self.system.n) if hint is None else hint
            self.attempt(Q, self.system.center, "the hint")
            if self.proofs:
                return
        middle = ProofSearch(self.system, self.given)
        middle.run()
        proven = [(np.asarray(p.Q), np.asarray(p.center)) for p in middle.trials.proofs.values()]
        for Q, center in proven + middle.pairs:
            self.attempt(Q, center)
            if self.settled:
                return
        with suppress(*BREAKDOWN):
            self._programs(middle, [center for _, center in proven] + middle.equilibria)

    def _programs(self, middle: ProofSearch, points: list[Array]) -> None:
        n, scale, layout = self.system.n, middle.scale, self.family.layout
        # Only bilinear terms let the inputs change the damping.
        felt = layout.bilinear and len(self.bound) <= FEW_INPUTS
        inputs = list(product(*({-u, u} for u in self.bound * felt)))
        models = [
            transform(self.family._frozen(np.r_[u, p]), scale)
            for p in layout.corners
            for u in inputs
        ]
        rate = max(size(m.A) + size(m.H) for m in models) or 1.0
        models = [transform(m, time_scale=rate) for m in models]

        def attempt(Q: Array, center: Array) -> None:
            if is_usable(Q):
                self.attempt(middle.metric(Q) if self.given is None else self.given, center)

        def around(basis: Array) -> None:
            for point in points:
                dampings = [programs.damping(basis, m.jacobian(point * scale)) for m in models]
                attempt(np.tensordot(most_definite([basis, *dampings])[0], basis, 1), point)

        if self.given is None:
            every, defects = energies(middle.model)
            basis = every[defects <= NULL]
            x = np.random.default_rng(0).normal(size=(len(basis) + 20, n)) / np.sqrt(n)
            squares = (x[:, :, None] * x[:, None]).reshape(len(x), -1)
            pulls = np.array([squares @ m.H.T for m in models[:: len(inputs)]])
            if len(basis):  # Those that are lossless at every corner too.
                cubics = np.einsum("ksi,csi->kcs", x @ basis, pulls) / (size(pulls) or 1.0)
                basis = np.tensordot(null_space(cubics), basis, 1)
        else:
            every = basis = (metric := self.given / np.outer(scale, scale))[None] / size(metric)
        if len(basis):
            around(basis)
            if not self.settled and (pair := programs.trapping(models[0], basis, *models[1:])):
                attempt(pair[0], pair[1] / scale)
        if n <= _SMALL and not self.has(*LOSSLESS):
            around(every)

    def _check(self, Q: Array, center: Array, tolerant: bool) -> Claim:
        return self._corners(Q).check(center, tolerant)

    def _drifts(self, Q: Array, center: Array) -> bool:
        return any(Trials(frame.system)._drifts(Q, center) for frame in self._corners(Q).frames)

    def _corners(self, Q: Array) -> CornerFrames:
        if self._last is None or not np.array_equal(self._last[0], Q):
            self._last = Q, CornerFrames(self.family, Q, self.bound)
        return self._last[1]
