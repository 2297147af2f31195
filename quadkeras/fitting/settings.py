"""The numbers that steer a search, and the one place where a system's size picks the solvers."""

from dataclasses import dataclass, replace
from typing import Literal

from quadkeras.systems.layout import Layout

# The most coefficients for which dense solves on them take a fraction of a second: 14 states.
MAX_COEFFICIENTS = 1700
# With this many, which is 9 states, they take milliseconds.
FEW_COEFFICIENTS = 500
# With more terms in an equation than this, which is 44 states, a convex fit takes a second or more.
MANY_TERMS = 1000
# Below this many states the matrices are so small that threads only wait for each other.
THREADED_STATES = 25


@dataclass(frozen=True)
class Settings:
    """What a search takes for good enough, and what it can afford.

    The defaults suit a small system. Errors are the validator's: shares of the data's motion.

    Attributes:
        tolerance: "auto" takes the first class whose error is within this factor of the best.
        far_behind: a class whose error is this many times the others' is not trained to the end.
        near_floor: within this factor of the basis's own error, more training cannot pay.
        good: below this error a model has the dynamics right, and only its details wrong.
        complete: a model of the measured states that errs by less needs no hidden ones.
        harmless: a change of the scaled coefficients by this share of the error is too small to
            need a new forecast.
        threads: of the matrix products; None for all.
        optimizer: for training on windows. With `"gauss-newton"`, each convex fit is also solved
            exactly, and every ridge is tried. `"krylov"` finds its steps by conjugate gradients,
            and keeps `Q` and the centre fixed. `"adam"` takes gradient steps.
        forecasts: which integrator the validator uses. `"compiled"`: the compiled loops.
            `"short"`: those too, except for short forecasts, which LSODA finishes sooner than the
            loops load. `"together"`: all forecasts in one batch, as matrix products.
        smaller_ridge: where not all ridges are tried, a smaller one must cut the error to this
            share, since constrained fits converge slowly with it.
        as_good: that search over ridges ends within this factor of the unconstrained fit's error.
        exact: whether an exact convex fit is quicker than ADMM's, even for a first look.
        convex_rounds: the most iterations of ADMM.
        rough_rounds: the most for a first look.
        convex_tolerance: ADMM ends early when its iterates change by less than this share.
        least_penalty: the floor of ADMM's penalty, for a Gram matrix of unit diagonal. The penalty
            stays fixed, since balancing the residuals drives it to zero.
        relaxation: ADMM's factor of over-relaxation.
        convex_dtype: that of ADMM's corrections. Their rounding shrinks as they do, so float32 can
            serve.
        trust_regression: up to this error, a class that matches an unconstrained regression ends
            the selection. It is 0 where training gains too much to be foreseen.
        thorough: whether a class that has rivals also learns its `Q` and trains on windows.
        window_stages: the most lengths of windows to train on.
        longest_window: the most samples in one.
        finest: the error that the optimizer's own jitter leaves. Below it, no training is started.
        checks: how many epochs in a row may gain nothing, for a large or a pruned model.
    """

    tolerance: float = 1.5
    far_behind: float = 3.0
    near_floor: float = 1.05
    good: float = 0.02
    complete: float = 2e-3
    harmless: float = 1e-3
    threads: int | None = 1
    optimizer: Literal["gauss-newton", "krylov", "adam"] = "gauss-newton"
    forecasts: Literal["compiled", "short", "together"] = "compiled"
    smaller_ridge: float = 0.95
    as_good: float = 1.0
    exact: bool = False
    convex_rounds: int = 200
    rough_rounds: int = 70
    convex_tolerance: float = 1e-11
    least_penalty: float = 1e-2
    relaxation: float = 1.7
    convex_dtype: str = "float64"
    trust_regression: float = 0.0
    thorough: bool = True
    window_stages: int = 8
    longest_window: int = 10**9
    finest: float = 0.0
    checks: int = 8

    @property
    def second_order(self) -> bool:
        """Whether the system is small enough for dense solves on all its coefficients."""
        return self.optimizer == "gauss-newton"

    @classmethod
    def of(cls, layout: Layout) -> "Settings":
        """Return the settings for a system of this layout's size: small, medium or large."""
        coefficients = layout.n * layout.size
        if coefficients <= MAX_COEFFICIENTS:
            return cls(exact=coefficients <= FEW_COEFFICIENTS)

        medium = cls(
            threads=1 if layout.n < THREADED_STATES else None,
            optimizer="krylov",
            forecasts="short",
            trust_regression=0.02,
            longest_window=64,
            finest=3e-4,
            checks=2,
        )
        if layout.size <= MANY_TERMS:
            return medium

        return replace(
            medium,
            optimizer="adam",
            forecasts="together",
            smaller_ridge=0.75,
            as_good=1.1,
            convex_rounds=100,
            convex_tolerance=1e-6,
            convex_dtype="float32",
            trust_regression=0.2,
            thorough=False,
            window_stages=1,
            finest=1e-2,
        )
