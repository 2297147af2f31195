"""The search for `Q` and the centre. It only proposes: `Trials` checks every pair.

After the hints, in units in which the terms balance, it takes the null space of the map from `Q` to
the cubic in `V'`, and within it: for global and marginal, a semidefinite program at each
equilibrium; for conserved, a null space in `Q` and `Q center`; for trapping, a semidefinite program
in both, whose set is then shrunk. Lyapunov's equation at further equilibria gives local proofs, and
the `Q` of small defect local trapping ones.

For a driven system, equilibria are sought and sets are shrunk at the middle of the ranges, while
the null space and the programs take in all of their corners.
"""

from contextlib import suppress
from functools import cached_property
from itertools import product

import numpy as np

from quadkeras.certificates import programs
from quadkeras.certificates.candidates import candidates, lyapunov, polish, settle
from quadkeras.certificates.corners import FEW_INPUTS, checked_bound
from quadkeras.certificates.enclosure import size
from quadkeras.certificates.energies import FULL, NULL, energies, nearly_null
from quadkeras.certificates.frame import ProofFrame
from quadkeras.certificates.lmi import most_definite
from quadkeras.certificates.shrink import shrink
from quadkeras.certificates.trials import LOSSLESS, Trials
from quadkeras.certificates.units import balanced
from quadkeras.systems import QuadraticSystem
from quadkeras.systems.driven import System, midway
from quadkeras.systems.transform import transform
from quadkeras.utils.typing import Array

# The check's allowance for rounding grows with Q's condition, which a search must not exploit.
_CONDITION = 1e8
# The largest relative defect in H for which a local trapping set is sought.
_NEAR = 0.1
# With more states than this, a hinted Q that gives a lossless proof is kept.
_TRUST_HINT = 40
# Up to this many states, a driven system's local proof is sought among all Q.
_SMALL = 12
# A step that breaks down on extreme numbers has proposed nothing. LinAlgError is a ValueError.
BREAKDOWN = (ValueError, ArithmeticError)


def best_candidate(system: QuadraticSystem) -> tuple[Array, Array]:
    """The `Q` and centre that come nearest to a lossless proof, even if none gives one.

    Nearest means the least relative defect in `H` plus relative growth in the linear term.
    """
    with np.errstate(all="ignore"):
        search = ProofSearch(system)
        search.run()
        proof = search.trials.best()
        if proof and proof.kind in LOSSLESS and proof.Q is not None and proof.center is not None:
            return proof.Q, proof.center
        search.compromise()
        best = min(search.pairs, key=lambda pair: _shortfall(system, *pair))
        # The defect that counts is the one where Q is the identity, so look again from there.
        with suppress(*BREAKDOWN):
            for _ in range(2):
                root = np.linalg.cholesky(best[0]).T
                search = ProofSearch(transform(system, root))
                search.compromise()
                moved = [(root.T @ Q @ root, np.linalg.solve(root, c)) for Q, c in search.pairs]
                best = min([best, *moved], key=lambda pair: _shortfall(system, *pair))
        return best[0] / 2 + best[0].T / 2, best[1]


class ProofSearch:
    """Tries the hints, then ever wider searches, until nothing stronger is to be had.

    Searches run on `self.model`, the system in balanced units. `findings` says what they lacked.
    """

    def __init__(self, system: System, Q: Array | None = None, bound: Array | None = None) -> None:
        self.system, self.given = midway(system), Q
        self.trials = Trials(system, checked_bound(system, None) if bound is None else bound)
        self.is_driven = system is not self.system
        self.findings: list[str] = []
        self.pairs: list[tuple[Array, Array]] = []  # Everything proposed, in the user's units.
        self.equilibria: list[Array] = []  # Likewise in the user's units.

    def run(self) -> None:
        for name, Q, centers in candidates(self.system, self.given):
            for place, center in centers.items():
                self.pairs.append((Q, center))
                self.trials.attempt(Q, center, f"{name} about {place}")
                # A driven system's hint is kept if it gives any proof.
                hint = self.is_driven and len(self.pairs) == 1 and self.system.center is not None
                if self.trials.settled or (hint and self.trials.proofs):
                    return
        for step in (self._seed, self._move_center, self._lossless, self._local, self._nearly):
            with suppress(*BREAKDOWN):
                step()
            if self.trials.settled:
                return

    def compromise(self) -> None:
        """Propose positive definite matrices of small defect, however far they are from a proof."""
        with suppress(*BREAKDOWN):
            basis, defects = self._energies
            for count in nearly_null(defects, np.inf):
                self._trap(basis[:count], tolerant=False)
            shares = np.trace(basis, axis1=1, axis2=2)
            for cut in (1e-3, 1e-2, 0.1, 1.0):  # The identity, less its larger defects.
                Q = np.tensordot(shares / (1 + (defects / cut) ** 2), basis, 1)
                self._trap(Q[None], tolerant=False)

    @cached_property
    def _balanced(self) -> tuple[QuadraticSystem, Array]:
        return balanced(self.system)

    @property
    def model(self) -> QuadraticSystem:
        return self._balanced[0]

    @property
    def scale(self) -> Array:
        return self._balanced[1]

    @cached_property
    def _corners(self) -> list[QuadraticSystem]:
        """The models that one pair must serve."""
        family, bound = self.trials.system, self.trials.bound
        if isinstance(family, QuadraticSystem):
            return [self.model]
        # Only bilinear terms let the inputs change the damping.
        felt = family.layout.bilinear and len(bound) <= FEW_INPUTS
        drives = product(product(*({-u, u} for u in bound * felt)), family.layout.corners)
        models = [transform(family._frozen(np.r_[u, p]), self.scale) for u, p in drives]
        rate = max(size(model.A) + size(model.H) for model in models) or 1.0
        return [transform(model, time_scale=rate) for model in models]

    @cached_property
    def _energies(self) -> tuple[Array, Array]:
        return energies(self._corners)

    def _seed(self) -> None:
        for seed in (self.system.center, np.zeros(self.system.n)):
            if seed is not None:
                self._equilibrium(seed)

    def _move_center(self) -> None:
        """Keep the given or hinted `Q`, and choose the centre."""
        Q = self.system.Q if self.given is None else self.given
        if Q is None or self.trials.has("marginal"):
            return
        if not self.is_driven and _defect(self.trials.under(Q).frames[0]) > _NEAR:
            return
        known = self.trials.proofs.get("trapping") or self.trials.proofs.get("local_trapping")
        center = known.center if known and np.allclose(np.asarray(known.Q), Q, atol=0) else None
        metric = Q / np.outer(self.scale, self.scale)
        if center is None or self.is_driven:
            basis = metric[None] / size(metric)
            if pair := programs.conserving(self.model, basis):
                self._attempt_at_rest(Q, pair[1] / self.scale)
            if self.trials.settled or not (pair := programs.trapping(self._corners, basis)):
                return
            center = pair[1] / self.scale
            self.trials.attempt(Q, center)
        center = shrink(self.system, Q[None], Q, center)[1]
        self.pairs.append((Q, center))
        self.trials.attempt(Q, center, "that Q about the best centre found")
        self._attempt_at_rest(Q, center)

    def _lossless(self) -> None:
        """Choose among the `Q` that make `H` lossless."""
        if self.given is not None or (self.system.n > _TRUST_HINT and self.trials.has(*LOSSLESS)):
            return
        basis = self._energies[0][self._energies[1] <= NULL]
        if not len(basis) or not most_definite([basis])[1] > 1 / _CONDITION:
            which = "diagonal " * (self.system.n > FULL)
            self.findings.append(f"The search found no {which}Q that makes H lossless.")
            return
        self.findings.append(
            "Some Q make H lossless, but the search found no centre about which one of them keeps "
            "the linear term from feeding V."
        )
        tried = len(self.equilibria)
        self._rest(basis, self.equilibria)
        if self.trials.has("global", "conserved", "marginal"):
            return
        if (pair := programs.conserving(self.model, basis)) and is_usable(pair[0]):
            self._attempt_at_rest(self.metric(pair[0]), pair[1] / self.scale)
        if not self.trials.settled:
            self._trap(basis, tolerant=True)
            self._rest(basis, self.equilibria[tried:])

    def _local(self) -> None:
        """Look farther for a stable equilibrium."""
        if self.trials.has(*LOSSLESS) or (self.trials.has("local") and not self.is_driven):
            return
        for seed in np.random.default_rng(0).normal(size=(3, self.system.n)):
            for factor in (2.0, -2.0):
                self._equilibrium(factor * seed / self.scale)
        for point in self.equilibria:
            Q = lyapunov(self.system.jacobian(point)) if self.given is None else self.given
            if Q is not None:
                self.trials.attempt(Q, point, tolerant=self.given is not None)
        if self.given is None:
            self.findings.append("It found no equilibrium that provably attracts.")
            if self.is_driven and self.system.n <= _SMALL:  # Lyapunov's Q suits only the middle.
                self._rest(self._energies[0], self.equilibria)

    def _nearly(self) -> None:
        """Choose among the `Q` that make `H` nearly lossless."""
        if self.given is None and not self.trials.has(*LOSSLESS):
            basis, defects = self._energies
            for count in nearly_null(defects, _NEAR):
                self._trap(basis[:count], tolerant=False)

    def _rest(self, basis: Array, points: list[Array]) -> None:
        for point in points:
            Q = programs.resting(
                basis, [each.jacobian(point * self.scale) for each in self._corners]
            )
            if Q is not None and is_usable(Q):
                self.trials.attempt(self.metric(Q), point)

    def _trap(self, basis: Array, tolerant: bool) -> None:
        if (first := programs.trapping(self._corners, basis)) is None or not is_usable(first[0]):
            return
        second = shrink(self.model, basis, *first)
        for Q, center in [first] if second[1] is first[1] else [first, second]:
            if is_usable(Q):
                self.pairs.append((self.metric(Q), center / self.scale))
                self.trials.attempt(*self.pairs[-1], tolerant=tolerant)
        if is_usable(second[0]):
            self._attempt_at_rest(*self.pairs[-1], tolerant)

    def _attempt_at_rest(self, Q: Array, near: Array, tolerant: bool = True) -> None:
        if (point := self._equilibrium(near)) is not None:
            self.trials.attempt(Q, point, tolerant=tolerant)

    def _equilibrium(self, seed: Array) -> Array | None:
        """The equilibrium found from `seed`, which joins the known ones."""
        point = settle(self.model, seed * self.scale)
        if point is None:
            return None
        point = point / self.scale
        # Newton's method gives the last bits, unless the equilibrium is one of a continuum.
        if np.linalg.cond(self.model.jacobian(point * self.scale)) < 1e12:
            point = point if (exact := polish(self.system, point)) is None else exact
        if all(size((point - known) * self.scale) > 1e-9 for known in self.equilibria):
            self.equilibria.append(point)
        return point

    def metric(self, Q: Array) -> Array:
        """A model's `Q` in the user's units, with exact zeros and a determinant of 1."""
        root = np.sqrt(np.diag(Q))
        Q = np.where(np.abs(Q) > 1e-14 * np.outer(root, root), Q, 0) * np.outer(*[self.scale] * 2)
        return Q / np.exp(np.linalg.slogdet(Q)[1] / len(Q))


def is_usable(Q: Array) -> bool:
    values = np.linalg.eigvalsh(Q)
    return bool(values[0] * _CONDITION > values[-1] > 0)


def _defect(frame: ProofFrame) -> float:
    return size(frame.cubic[0]) / (size(frame.quadratic.high) or 1.0)


def _shortfall(system: QuadraticSystem, Q: Array, center: Array) -> float:
    with suppress(*BREAKDOWN):
        frame = ProofFrame(system, Q)
        linear = frame.about(center)[1].high
        growth = np.maximum(np.linalg.eigvalsh(linear + linear.T) / 2, 0)
        # Against the eigenvalues, since a lopsided Q or a far centre inflates the norm at will.
        pace = size(np.abs(np.linalg.eigvals(system.A))) or size(linear) or 1.0
        if np.isfinite(total := _defect(frame) + size(growth) / pace):
            return total
    return np.inf
