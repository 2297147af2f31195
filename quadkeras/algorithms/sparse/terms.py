"""What a class knows of a model's terms: how to choose them, fit them and prove them.

All of it works on a quadratic model of χ², and does not ask where that came from.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from quadkeras.algorithms.estimator.objective import Weighting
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


class Proven(NamedTuple):
    """A system in the class `stability`.

    Attributes:
        suits: its class before any was imposed.
        cost: the rise in χ² that the class caused, in prices of a term.
    """

    system: System
    stability: str
    suits: str
    cost: float = 0.0


@dataclass(frozen=True, eq=False)
class Terms:
    """The `allowed` and the `required` terms of a system whose energy may balance.

    A `model` is over the allowed terms, unless they are given as `keep`. A `price` is one term's.
    """

    task: Task
    stability: str
    allowed: Array
    required: Array

    def weighting(self, runs: Runs) -> Weighting:
        """That of the errors, until terms have been chosen."""
        return Weighting()

    def hypotheses(self, model: Quadratic) -> list[tuple[str | None, Quadratic]]:
        """`model` under each energy balance that the data allow, strongest first; then none."""
        columns, layout = np.flatnonzero(self.allowed), self.task.training.layout
        balances = () if self.stability == Unconstrained.stability else selection.BALANCES
        models = [(name, selection.balanced(model, columns, layout, name)) for name in balances]
        # Chance alone costs about 1 for each equality, and there are fewer of those than terms.
        likely = [pair for pair in models if model.excess(pair[1].estimate) < len(columns) + 30]
        return [*likely, (None, model)]

    def chosen(self, model: Quadratic, price: float) -> Array:
        """Which of the allowed terms are worth their price."""
        options, must = self.hypotheses(model), self.required[self.allowed]
        choices = [selection.select(option, must, price) for _, option in options]
        # Between terms that fit about equally well, those that admit a proof win.
        handicaps = [price / 2 * (balance is None) for balance, _ in options]
        scores = [selection.score(model, terms, price) for terms in choices]
        return choices[int(np.argmin(np.add(scores, handicaps)))]

    def likeliest(self, model: Quadratic, keep: Array) -> System:
        return system_from(placed(model.estimate, keep), self.task.training.layout)

    def proven(self, system: System, model: Quadratic, price: float) -> Proven:
        """`system` moved into the class: under "auto", the first that costs no more than chance."""
        allowed, proof = self.allowed, certify(system)
        keep, auto = system.coefficients != 0, self.stability == "auto"
        suits = proof.kind if proof.kind in CLASSES else Unconstrained.stability
        if auto and proof.kind in ("global", "conserved", "marginal", "trapping"):
            return Proven(hinted(system, proof), proof.kind, suits)
        least = selection.score(model, keep[allowed], price)
        damped = keep | allowed & np.eye(len(keep), keep.shape[1], 1, dtype=bool)
        for name in preferred(layout_of(system)) if auto else (self.stability,):
            constraints, found = CLASSES[name].constraints, []
            if constraints.damping == "free":
                return Proven(system, name, suits)
            # The class may need terms that the data alone do not show.
            for terms in (keep,) if auto else (keep, damped, allowed):
                moved = impose(model.on(terms[allowed]), terms, constraints, implying(name), system)
                if moved is not None and moved.coefficients[self.required].all():
                    table = moved.coefficients[allowed]
                    cost = (model.excess(table) + price * np.count_nonzero(table) - least) / price
                    found.append(Proven(moved, name, suits, cost))
                    if cost < 1:
                        break
            if found and (not auto or found[0].cost < 1):
                return min(found, key=lambda option: option.cost)
        raise ValueError(
            f"No {self.stability} model was found that has the required terms and lacks the "
            "forbidden ones. The class may need a term that you forbid. Relax the choice, or use "
            'stability="auto".'
        )


@dataclass(frozen=True, eq=False)
class SignedTerms(Terms):
    """Those of a positive system. Their signs narrow the search, so they hold from the start.

    Attributes:
        unseen_noise: all terms together can follow the noise of a few samples, so it is first
            taken to be this large.
    """

    unseen_noise: float = 0.02

    def weighting(self, runs: Runs) -> Weighting:
        return Weighting(least_noise=self.unseen_noise) if is_scarce(runs) else Weighting()

    def hypotheses(self, model: Quadratic) -> list[tuple[str | None, Quadratic]]:
        return [(None, model)]

    def chosen(self, model: Quadratic, price: float) -> Array:
        layout, scale = self.task.training.layout, self.task.training.scaling.scale
        return select_signed(model, self.allowed, self.required[self.allowed], layout, scale, price)

    def likeliest(self, model: Quadratic, keep: Array) -> System:
        return nearest_positive(model, self.task.training.layout, self.task.constraints, keep)

    def proven(self, system: System, model: Quadratic, price: float) -> Proven:
        own = model.on(system.coefficients[self.allowed] != 0)
        return self.signed(self.bounded(system, own, price))

    def signed(self, system: System) -> Proven:
        """`system`, if its signs have left it the required terms."""
        if not system.coefficients[self.required].all():
            raise ValueError(
                "The data want a required term to be negative, which would let a state go below "
                '0. Do not require it, or use stability="auto".'
            )
        return Proven(system, self.stability, self.stability)

    def bounded(self, system: System, model: Quadratic, price: float) -> System:
        """`system` with the first bound whose cost may be chance. `model` is over its own terms."""
        layout, keep = layout_of(system), system.coefficients != 0
        if not keep.any():
            return system
        plain, even = total(self.task.training.scaling.scale), Summed(weights=(1.0,) * system.n)
        # Chance costs about 1 for each monomial whose gains and losses must balance.
        limit = model.excess(system.coefficients[keep]) + price + 2 * keep.any(axis=0).sum()
        for rules in plain, replace(even, closed=True), even:
            weighed = rules if rules is plain else reweighed(model, layout, rules, keep)
            moved = nearest_positive(model, layout, weighed, keep)
            values = moved.coefficients[keep]
            cheap = values.all() and model.excess(values) < limit
            if cheap and certify(moved, positive=True).level is not None:
                return moved
        return system
