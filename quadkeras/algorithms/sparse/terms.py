"""What a stability class knows of a model's terms: how to choose them, fit them and prove them.

All of it works on a quadratic model of χ², and does not ask where that came from. Each term has a
`price`, which is the fall in χ² that it must bring.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from quadkeras.algorithms.estimator.objective import Weighting
from quadkeras.algorithms.search import CandidateSearch, first_result
from quadkeras.algorithms.task import Task
from quadkeras.certificates import certify
from quadkeras.fitting import selection
from quadkeras.fitting.imposing import hinted, implying, impose
from quadkeras.fitting.positive import Summed, nearest_positive, reweighed, select_signed, total
from quadkeras.fitting.runs import Runs, is_scarce
from quadkeras.fitting.selection import Quadratic, placed
from quadkeras.layers import CLASSES, Unconstrained
from quadkeras.systems.constraints import preferred
from quadkeras.systems.driven import System, layout_of, system_from
from quadkeras.utils.typing import Array

# The kinds of proof that hold for every start.
_FOR_EVERY_START = ("global", "conserved", "marginal", "trapping")


class Hypothesis(NamedTuple):
    """A model of χ² under the energy `balance` of this name, or under none."""

    balance: str | None
    model: Quadratic


class Proven(NamedTuple):
    """A system in the class `stability`.

    Attributes:
        own_stability: its class before any was imposed.
        cost: the rise in χ² that the class caused, in prices of a term.
    """

    system: System
    stability: str
    own_stability: str
    cost: float = 0.0


class _Choice(NamedTuple):
    keep: Array
    score: float


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms of a system whose energy may balance.

    A `model` is over the allowed terms, unless a method says otherwise.

    Attributes:
        stability: the class that the user asks for, or "auto".
        allowed: a mask on the table of coefficients, as is `required`.
    """

    task: Task
    stability: str
    allowed: Array
    required: Array

    def first_weighting(self, runs: Runs) -> Weighting:
        """Return the weighting of the errors that holds until terms have been chosen."""
        return Weighting()

    def hypotheses(self, model: Quadratic) -> list[Hypothesis]:
        """Return `model` under each energy balance that the data allow, strongest first.

        The last hypothesis is `model` itself, with no balance.
        """
        columns = np.flatnonzero(self.allowed)
        # Chance alone costs about 1 for each equality, and there are fewer of those than terms.
        chance = len(columns) + 30
        balances = () if self.stability == Unconstrained.stability else selection.BALANCES
        likely = []
        for balance in balances:
            balanced = selection.balanced(model, columns, self.task.training.layout, balance)
            if model.excess(balanced.estimate) < chance:
                likely.append(Hypothesis(balance, balanced))
        return [*likely, Hypothesis(None, model)]

    def choose(self, model: Quadratic, price: float) -> Array:
        """Mark those of the allowed terms that are worth their `price`."""
        required = self.required[self.allowed]

        def select_under(hypothesis: Hypothesis) -> _Choice:
            keep = selection.select(hypothesis.model, required, price)
            # Between terms that fit about equally well, those that admit a proof win.
            handicap = price / 2 if hypothesis.balance is None else 0.0
            return _Choice(keep, selection.score(model, keep, price) + handicap)

        search = CandidateSearch(
            select_under, self.task.search.deadline, score=lambda choice: choice.score
        )
        search.run(self.hypotheses(model))
        return search.best.keep

    def likeliest(self, model: Quadratic, keep: Array) -> System:
        """Return the system with the least χ². `model` is over the terms in `keep`."""
        return system_from(placed(model.estimate, keep), self.task.training.layout)

    def prove(self, system: System, model: Quadratic, price: float) -> Proven:
        """Move `system` into the class: under "auto", the first that costs less than one term.

        The time limit does not cut this short, since the model has no guarantee without it.
        """
        proof = certify(system)
        own = proof.kind if proof.kind in CLASSES else Unconstrained.stability
        is_auto = self.stability == "auto"
        if is_auto and proof.kind in _FOR_EVERY_START:
            return Proven(hinted(system, proof), proof.kind, own)

        def in_class(name: str) -> Proven | None:
            if CLASSES[name].constraints.damping == "free":
                return Proven(system, name, own)
            found = self._imposed(system, own, name, model, price)
            if found is None or (is_auto and found.cost >= 1):
                return None
            return found

        names = preferred(layout_of(system)) if is_auto else (self.stability,)
        proven = first_result(names, in_class, deadline=None)
        if proven is None:
            raise ValueError(
                f"No {self.stability} model was found that has the required terms and lacks the "
                "forbidden ones. The class may need a term that you forbid. Relax the choice, or "
                'use stability="auto".'
            )
        return proven

    def _imposed(
        self, system: System, own: str, name: str, model: Quadratic, price: float
    ) -> Proven | None:
        """Move `system` from its `own` class into the class `name`, at the least cost in χ².

        Return None if no member of that class is found with the required and allowed terms.
        """
        allowed = self.allowed
        chosen = system.coefficients != 0
        least = selection.score(model, chosen[allowed], price)
        constraints = CLASSES[name].constraints

        def with_terms(keep: Array) -> Proven | None:
            moved = impose(model.on(keep[allowed]), keep, constraints, implying(name), system)
            if moved is None or not moved.coefficients[self.required].all():
                return None
            values = moved.coefficients[allowed]
            cost = (model.excess(values) + price * np.count_nonzero(values) - least) / price
            return Proven(moved, name, own, cost)

        term_sets = [chosen]
        if self.stability != "auto":
            # A class that the user names may need terms that the data alone do not show.
            equations, columns = chosen.shape
            own_damping = np.eye(equations, columns, k=1, dtype=bool)
            term_sets += [chosen | (allowed & own_damping), allowed]
        search = CandidateSearch(
            with_terms,
            deadline=None,
            score=lambda proven: proven.cost,
            is_enough=lambda proven: proven.cost < 1,
        )
        search.run(term_sets)
        return search.best if search.results or search.errors else None


@dataclass(frozen=True, eq=False)
class SignedTerms(Terms):
    """The terms of a positive system. Their signs narrow the search, so they hold from the start.

    Attributes:
        unseen_noise: all terms together can follow the noise of a few samples, so it is first
            taken to be this large.
    """

    unseen_noise: float = 0.02

    def first_weighting(self, runs: Runs) -> Weighting:
        return Weighting(least_noise=self.unseen_noise) if is_scarce(runs) else Weighting()

    def hypotheses(self, model: Quadratic) -> list[Hypothesis]:
        return [Hypothesis(None, model)]

    def choose(self, model: Quadratic, price: float) -> Array:
        training = self.task.training
        required = self.required[self.allowed]
        scale = training.scaling.scale
        return select_signed(model, self.allowed, required, training.layout, scale, price)

    def likeliest(self, model: Quadratic, keep: Array) -> System:
        return nearest_positive(model, self.task.training.layout, self.task.constraints, keep)

    def prove(self, system: System, model: Quadratic, price: float) -> Proven:
        of_own_terms = model.on(system.coefficients[self.allowed] != 0)
        return self.checked(self.with_bound(system, of_own_terms, price))

    def checked(self, system: System) -> Proven:
        """Return a positive `system` as proven. Refuse it if its signs zeroed a required term."""
        if not system.coefficients[self.required].all():
            raise ValueError(
                "The data want a required term to be negative, which would let a state go below "
                '0. Do not require it, or use stability="auto".'
            )
        return Proven(system, self.stability, self.stability)

    def with_bound(self, system: System, model: Quadratic, price: float) -> System:
        """Impose the first bound whose cost may be chance. `model` is over the system's own terms.

        In the order of preference: the total never rises, a weighted sum never rises, or a weighted
        sum is damped. If all cost more, `system` is returned as it is.
        """
        layout = layout_of(system)
        keep = system.coefficients != 0
        if not keep.any():
            return system
        # Chance costs about 1 for each monomial whose gains and losses must balance.
        monomials = keep.any(axis=0).sum()
        limit = model.excess(system.coefficients[keep]) + price + 2 * monomials
        on_total = total(self.task.training.scaling.scale)
        on_sum = Summed(weights=(1.0,) * system.n)

        def under(bound: Summed) -> System | None:
            if bound is not on_total:
                bound = reweighed(model, layout, bound, keep)
            moved = nearest_positive(model, layout, bound, keep)
            values = moved.coefficients[keep]
            is_cheap = values.all() and model.excess(values) < limit
            if is_cheap and certify(moved, positive=True).level is not None:
                return moved
            return None

        bounds = [on_total, replace(on_sum, closed=True), on_sum]
        bounded = first_result(bounds, under, deadline=None)
        return system if bounded is None else bounded
