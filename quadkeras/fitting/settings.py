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
    """What a search takes for good enough, and what it can afford. Errors are shares of the motion.

    Attributes:
        tolerance: "auto" takes the first class whose error is within this factor of the best.
        far_behind: a class this many times behind the others is not trained to the end.
        near_floor: within this factor of the basis's own error, more training cannot pay.
        good: below this error a model has the dynamics right, and only its details wrong.
        complete: a model of the measured states that errs by less needs no hidden ones.
        harmless: a change of the scaled coefficients by this share of the error needs no forecast.
        threads: of the matrix products; None for all.
        optimizer: for training on windows. Gauss–Newton also solves each convex fit exactly, and
            tries every ridge. `"krylov"` steps by conjugate gradients, in a fixed frame.
        forecasts: by the compiled loops, but for a wide system's `"short"` ones, which take LSODA
            less than loading those does. The largest systems' go `"together"`, as matrix products.
        smaller_ridge: where not all are tried, the share of the error that a smaller one must
            reach, since constrained fits converge slowly with it.
        as_good: that search ends within this factor of the unconstrained fit.
        exact: whether an exact convex fit is quicker than ADMM's, even as a first look.
        convex_rounds: the most rounds of ADMM, which ends early at `convex_tolerance`.
        rough_rounds: those of a first look.
        least_penalty: ADMM's, for a Gram matrix of unit diagonal. Balancing the residuals instead
            drives it to zero. Its steps are lengthened by `relaxation`.
        convex_dtype: that of its corrections, which float32 rounds no more than they are large.
        trust_regression: up to this error, a class that matches an unconstrained regression ends
            the selection. Where training gains too much to be foreseen, it is 0.
        thorough: whether a class that has rivals also learns its `Q` and trains on windows.
        window_stages: the most lengths of windows to train on, up to `longest_window` samples.
        finest: the optimizer's own jitter, below which it is not started.
        checks: how many of a wide or pruned model's epochs in a row may gain nothing.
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
        return self.optimizer == "gauss-newton"

    @classmethod
    def of(cls, layout: Layout) -> "Settings":
        if layout.n * layout.size <= MAX_COEFFICIENTS:
            return cls(exact=layout.n * layout.size <= FEW_COEFFICIENTS)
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
        convex = replace(medium, convex_rounds=100, convex_tolerance=1e-6, convex_dtype="float32")
        return replace(
            convex,
            optimizer="adam",
            forecasts="together",
            smaller_ridge=0.75,
            as_good=1.1,
            trust_regression=0.2,
            thorough=False,
            window_stages=1,
        )
