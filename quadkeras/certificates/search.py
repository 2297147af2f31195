"""The search for `Q` and the centre. It only proposes: `Trials` checks every pair.

It tries the hints first. Then, in balanced units, it takes the null space of the linear map from
`Q` to the cubic in `V'`: those `Q` make `H` lossless. Within that space it seeks:

- for global and marginal proofs, a `Q` by a semidefinite program at each equilibrium;
- for conserved ones, a null space in `Q` and `Q center`;
- for trapping ones, both by a semidefinite program, and then it shrinks the set.

Failing those, Lyapunov's equation at further equilibria gives local proofs, and the `Q` that leave
a small cubic give local trapping ones. The relative size of that cubic is called the defect.

For a driven system, equilibria are sought and sets are shrunk at the middle of the ranges, while
the null space and the programs take in all of their corners.
"""

from contextlib import suppress
from functools import cached_property, partial
from itertools import product

import numpy as np

from quadkeras.certificates import programs
from quadkeras.certificates.candidates import (
    candidates,
    least_squares_equilibrium,
    lyapunov,
    newton_equilibrium,
)
from quadkeras.certificates.corners import FEW_INPUTS, checked_bound
from quadkeras.certificates.enclosure import size
from quadkeras.certificates.energies import FULL, NULL, Energies, energies, nearly_null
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
_MAX_CONDITION = 1e8
# The largest defect for which a local trapping set is sought.
_MAX_DEFECT = 0.1
# With more states than this, a hinted Q that gives a lossless proof is kept.
_TRUST_HINT = 40
# Up to this many states, a driven system's local proof is sought among all Q.
_SMALL_SYSTEM = 12
# Above this condition number of its Jacobian, an equilibrium is taken for one of a continuum.
_SINGULAR = 1e12
# Two equilibria nearer than this, in balanced units, are the same.
_SAME_POINT = 1e-9
# An entry of Q below this share of the diagonal is rounding, and is set to 0.
_ZERO_ENTRY = 1e-14
# A step that breaks down on extreme numbers has proposed nothing. LinAlgError is a ValueError.
BREAKDOWN = (ValueError, ArithmeticError)

# A `Q` and a centre.
Pair = tuple[Array, Array]


def best_candidate(system: QuadraticSystem) -> Pair:
    """Return the `Q` and centre that come nearest to a lossless proof, even if none gives one.

    Nearest means the least defect in `H` plus relative growth in the linear term.
    """
    shortfall = partial(_shortfall, system)
    with np.errstate(all="ignore"):
        search = ProofSearch(system)
        search.run()
        proof = search.trials.best()
        if proof and proof.kind in LOSSLESS and proof.Q is not None and proof.center is not None:
            return proof.Q, proof.center

        search.propose_compromises()
        best = min(search.pairs, key=shortfall)
        # The defect that counts is the one where Q is the identity, so look again from there.
        with suppress(*BREAKDOWN):
            for _ in range(2):
                best = min([best, *_compromises_where_identity(system, best[0])], key=shortfall)
        Q, center = best
        return Q / 2 + Q.T / 2, center


def _compromises_where_identity(system: QuadraticSystem, Q: Array) -> list[Pair]:
    """Seek compromises in coordinates where `Q` is the identity, and map them back."""
    root = np.linalg.cholesky(Q).T
    search = ProofSearch(transform(system, root))
    search.propose_compromises()
    return [
        (root.T @ found @ root, np.linalg.solve(root, center)) for found, center in search.pairs
    ]


class ProofSearch:
    """Tries the hints, then ever wider searches, until nothing stronger is to be had.

    Args:
        system: the one to prove.
        Q: if given, only the centre is sought.
        bound: the largest size of each input. By default, those in the system's ranges.

    Attributes:
        system: the autonomous system at the middle of the inputs' and parameters' ranges.
        trials: checks each pair against the whole system, and keeps the best proofs.
        findings: sentences that say what the searches lacked.
        pairs: those that were proposed, in the user's units.
        equilibria: those that were found, in the user's units.
    """

    def __init__(self, system: System, Q: Array | None = None, bound: Array | None = None) -> None:
        self.system = midway(system)
        self.given_Q = Q
        self.is_driven = system is not self.system
        self.trials = Trials(system, checked_bound(system, None) if bound is None else bound)
        self.findings: list[str] = []
        self.pairs: list[Pair] = []
        self.equilibria: list[Array] = []

    def run(self) -> None:
        """Search. Afterwards, `trials.best()` is the result."""
        if self._try_hints():
            return
        steps = (
            self._find_first_equilibria,
            self._search_center,
            self._search_lossless,
            self._search_local,
            self._search_nearly_lossless,
        )
        for step in steps:
            with suppress(*BREAKDOWN):
                step()
            if self.trials.settled:
                return

    def propose_compromises(self) -> None:
        """Propose positive definite matrices of small defect, however far they are from a proof."""
        with suppress(*BREAKDOWN):
            basis, defects = self._energies
            for count in nearly_null(defects, np.inf):
                self._try_trapping(basis[:count], tolerant=False)
            # Then the identity, with its components of larger defect filtered out.
            identity_weights = np.trace(basis, axis1=1, axis2=2)
            for cutoff in (1e-3, 1e-2, 0.1, 1.0):
                Q = np.tensordot(identity_weights / (1 + (defects / cutoff) ** 2), basis, 1)
                self._try_trapping(Q[None], tolerant=False)

    @cached_property
    def _balancing(self) -> tuple[QuadraticSystem, Array]:
        return balanced(self.system)

    @property
    def _balanced_system(self) -> QuadraticSystem:
        """`system` in balanced units, on which the searches run."""
        return self._balancing[0]

    @property
    def _scale(self) -> Array:
        """A state in balanced units is `_scale` times the user's."""
        return self._balancing[1]

    @cached_property
    def _corners(self) -> list[QuadraticSystem]:
        """The balanced systems that one pair must serve: one at each corner of the drives' box."""
        whole = self.trials.system
        if isinstance(whole, QuadraticSystem):
            return [self._balanced_system]

        # Only bilinear terms let the inputs change the damping.
        bound = self.trials.bound
        if not (whole.layout.bilinear and len(bound) <= FEW_INPUTS):
            bound = np.zeros_like(bound)
        input_corners = product(*({-u, u} for u in bound))
        corners = [
            transform(whole._frozen(np.r_[inputs, parameters]), self._scale)
            for inputs, parameters in product(input_corners, whole.layout.corners)
        ]
        rate = max(size(corner.A) + size(corner.H) for corner in corners) or 1.0
        return [transform(corner, time_scale=rate) for corner in corners]

    @cached_property
    def _energies(self) -> Energies:
        return energies(self._corners)

    def _try_hints(self) -> bool:
        """Try the pairs that need no search, and return whether to stop at those."""
        has_driven_hint = self.is_driven and self.system.center is not None
        for name, Q, centers in candidates(self.system, self.given_Q):
            for place, center in centers.items():
                self.pairs.append((Q, center))
                self.trials.attempt(Q, center, f"{name} about {place}")
                if self.trials.settled:
                    return True
                # A driven system's own hint, which comes first, is kept if it gives any proof.
                if has_driven_hint and len(self.pairs) == 1 and self.trials.proofs:
                    return True
        return False

    def _find_first_equilibria(self) -> None:
        """Seek equilibria from the hinted centre and from the origin, for the later steps."""
        if self.system.center is not None:
            self._find_equilibrium(self.system.center)
        self._find_equilibrium(np.zeros(self.system.n))

    def _search_center(self) -> None:
        """Keep the given or hinted `Q`, and choose the centre."""
        Q = self.system.Q if self.given_Q is None else self.given_Q
        if Q is None or self.trials.has("marginal"):
            return
        if not self.is_driven and _defect(self.trials.frames_of(Q).frames[0]) > _MAX_DEFECT:
            return

        center = self._proven_trapping_center(Q)
        balanced_Q = Q / np.outer(self._scale, self._scale)
        if center is None or self.is_driven:
            only_Q = balanced_Q[None] / size(balanced_Q)
            conserving = programs.conserving(self._balanced_system, only_Q)
            if conserving is not None:
                self._try_nearby_equilibrium(Q, conserving[1] / self._scale)
            if self.trials.settled:
                return
            trapping = programs.trapping(self._corners, only_Q)
            if trapping is None:
                return
            center = trapping[1] / self._scale
            self.trials.attempt(Q, center)

        _, center = shrink(self.system, Q[None], Q, center)
        self.pairs.append((Q, center))
        self.trials.attempt(Q, center, "that Q about the best centre found")
        self._try_nearby_equilibrium(Q, center)

    def _proven_trapping_center(self, Q: Array) -> Array | None:
        """Return the centre of the best trapping proof so far, if that has this `Q`."""
        proof = self.trials.proofs.get("trapping") or self.trials.proofs.get("local_trapping")
        if proof is None or not np.allclose(np.asarray(proof.Q), Q, atol=0):
            return None
        return proof.center

    def _search_lossless(self) -> None:
        """Choose among the `Q` that make `H` lossless."""
        if self.given_Q is not None:
            return
        if self.system.n > _TRUST_HINT and self.trials.has(*LOSSLESS):
            return

        basis = self._energies.basis[self._energies.defects <= NULL]
        if not _spans_definite_matrix(basis):
            which = "diagonal " if self.system.n > FULL else ""
            self.findings.append(f"The search found no {which}Q that makes H lossless.")
            return
        self.findings.append(
            "Some Q make H lossless, but the search found no centre about which one of them keeps "
            "the linear term from feeding V."
        )

        n_tried = len(self.equilibria)
        self._try_at_equilibria(basis, self.equilibria)
        if self.trials.has("global", "conserved", "marginal"):
            return
        conserving = programs.conserving(self._balanced_system, basis)
        if conserving is not None and is_usable(conserving[0]):
            self._try_nearby_equilibrium(*self._in_user_units(conserving))
        if not self.trials.settled:
            self._try_trapping(basis, tolerant=True)
            # Those two steps may have found further equilibria.
            self._try_at_equilibria(basis, self.equilibria[n_tried:])

    def _search_local(self) -> None:
        """Look farther, from random starts, for a stable equilibrium."""
        if self.trials.has(*LOSSLESS) or (self.trials.has("local") and not self.is_driven):
            return
        for direction in np.random.default_rng(0).normal(size=(3, self.system.n)):
            for factor in (2.0, -2.0):
                self._find_equilibrium(factor * direction / self._scale)

        if self.given_Q is not None:
            for point in self.equilibria:
                self.trials.attempt(self.given_Q, point)
            return
        for point in self.equilibria:
            Q = lyapunov(self.system.jacobian(point))
            if Q is not None:
                self.trials.attempt(Q, point, tolerant=False)
        self.findings.append("It found no equilibrium that provably attracts.")
        # Lyapunov's Q suits only the middle of a driven system's ranges.
        if self.is_driven and self.system.n <= _SMALL_SYSTEM:
            self._try_at_equilibria(self._energies.basis, self.equilibria)

    def _search_nearly_lossless(self) -> None:
        """Choose among the `Q` that make `H` nearly lossless."""
        if self.given_Q is not None or self.trials.has(*LOSSLESS):
            return
        basis, defects = self._energies
        for count in nearly_null(defects, _MAX_DEFECT):
            self._try_trapping(basis[:count], tolerant=False)

    def _try_at_equilibria(self, basis: Array, points: list[Array]) -> None:
        """At each point, try a `Q` in the span of `basis` for which `V` does not rise nearby."""
        for point in points:
            jacobians = [corner.jacobian(point * self._scale) for corner in self._corners]
            Q = programs.resting(basis, jacobians)
            if Q is not None and is_usable(Q):
                self.trials.attempt(self._Q_in_user_units(Q), point)

    def _try_trapping(self, basis: Array, tolerant: bool) -> None:
        """Try a trapping set with a `Q` in the span of `basis`, as it is found and once shrunk."""
        found = programs.trapping(self._corners, basis)
        if found is None or not is_usable(found[0]):
            return
        shrunk = shrink(self._balanced_system, basis, *found)
        # Where `shrink` can do nothing, it returns the very arrays that it was given.
        has_moved = shrunk[1] is not found[1]

        self._propose(found, tolerant)
        if is_usable(shrunk[0]):
            if has_moved:
                self._propose(shrunk, tolerant)
            self._try_nearby_equilibrium(*self.pairs[-1], tolerant)

    def _propose(self, balanced_pair: Pair, tolerant: bool) -> None:
        Q, center = self._in_user_units(balanced_pair)
        self.pairs.append((Q, center))
        self.trials.attempt(Q, center, tolerant=tolerant)

    def _try_nearby_equilibrium(self, Q: Array, near: Array, tolerant: bool = True) -> None:
        point = self._find_equilibrium(near)
        if point is not None:
            self.trials.attempt(Q, point, tolerant=tolerant)

    def _find_equilibrium(self, seed: Array) -> Array | None:
        """Return the equilibrium found from `seed`, if any, and add it to the known ones."""
        balanced_point = least_squares_equilibrium(self._balanced_system, seed * self._scale)
        if balanced_point is None:
            return None
        point = balanced_point / self._scale

        # Newton's method gives the last bits, unless the equilibrium is one of a continuum.
        if np.linalg.cond(self._balanced_system.jacobian(point * self._scale)) < _SINGULAR:
            exact = newton_equilibrium(self.system, point)
            if exact is not None:
                point = exact
        if all(size((point - known) * self._scale) > _SAME_POINT for known in self.equilibria):
            self.equilibria.append(point)
        return point

    def _in_user_units(self, balanced_pair: Pair) -> Pair:
        Q, center = balanced_pair
        return self._Q_in_user_units(Q), center / self._scale

    def _Q_in_user_units(self, Q: Array) -> Array:
        """Return a balanced `Q` in the user's units, with exact zeros and a determinant of 1."""
        root = np.sqrt(np.diag(Q))
        Q = np.where(np.abs(Q) > _ZERO_ENTRY * np.outer(root, root), Q, 0)
        Q = Q * np.outer(self._scale, self._scale)
        _, log_determinant = np.linalg.slogdet(Q)
        return Q / np.exp(log_determinant / len(Q))


def is_usable(Q: Array) -> bool:
    """Return whether `Q` is positive definite, and well enough conditioned for a proof."""
    values = np.linalg.eigvalsh(Q)
    return bool(values[0] * _MAX_CONDITION > values[-1] > 0)


def _spans_definite_matrix(basis: Array) -> bool:
    if not len(basis):
        return False
    _, least_eigenvalue = most_definite([basis])
    return least_eigenvalue > 1 / _MAX_CONDITION


def _defect(frame: ProofFrame) -> float:
    """Return the size of the cubic in `V'`, as a share of the quadratic operator's."""
    cubic, _ = frame.cubic
    return size(cubic) / (size(frame.quadratic.high) or 1.0)


def _shortfall(system: QuadraticSystem, pair: Pair) -> float:
    """Return how far a pair is from a lossless proof: its defect, plus its relative growth."""
    Q, center = pair
    with suppress(*BREAKDOWN):
        frame = ProofFrame(system, Q)
        linear = frame.about(center)[1].high
        growth_rates = np.maximum(np.linalg.eigvalsh(linear + linear.T) / 2, 0)
        # Against the eigenvalues, since a lopsided Q or a far centre inflates the norm at will.
        typical_rate = size(np.abs(np.linalg.eigvals(system.A))) or size(linear) or 1.0
        shortfall = _defect(frame) + size(growth_rates) / typical_rate
        if np.isfinite(shortfall):
            return shortfall
    return np.inf
