"""Finding terms of any kind with `terms="auto"`, beside PySINDy with the right library.

PySINDy gets the true terms among the polynomials of up to degree 3, with any constants inside them
as they truly are. Its threshold, and the strong or the weak form, are chosen by the true terms.
The flows need the package dysts, and ODEBench needs `--data`.
"""

import argparse
import itertools
import json
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import sympy
from common import Targets, timed_solve
from flows import NOISE, PERIODS, SAMPLES_A_PERIOD, polynomial_flows
from scipy.integrate import solve_ivp

import quadkeras as qk

# Two terms with the same functions are the same if their values correlate this well, since a
# constant inside is only estimated.
SAME = 0.9995


@dataclass(frozen=True)
class Case:
    """A system's `rates` in the variables `x_0, x_1, …`, and the runs to learn it from."""

    name: str
    rates: list
    starts: list
    times: np.ndarray
    noise: float

    @property
    def variables(self):
        return sympy.symbols(f"x_:{len(self.rates)}")

    def path(self, start):
        rhs = sympy.lambdify([self.variables], self.rates)
        options = {"t_eval": self.times, "rtol": 1e-10, "atol": 1e-12, "method": "LSODA"}
        return solve_ivp(lambda _, x: rhs(x), self.times[[0, -1]], start, **options).y.T

    def data(self, seed):
        rng = np.random.default_rng(seed)
        paths = [self.path(start) for start in self.starts]
        noisy = [x + self.noise * x.std(axis=0) * rng.normal(size=x.shape) for x in paths]
        return qk.Trajectories(noisy, self.times, names=list(map(str, self.variables)))


def odebench(folder):
    for system in json.loads(Path(folder, "odebench", "odd_systems.json").read_text()):
        rates = list(map(sympy.sympify, system["rates"]))
        yield Case(str(system["number"]), rates, system["starts"], np.linspace(0, 10, 512), 0.01)


def flows(degree):
    for name, rates, start, period in polynomial_flows(degree):
        times = np.arange(PERIODS * SAMPLES_A_PERIOD) * period / SAMPLES_A_PERIOD
        yield Case(name, rates, [start], times, NOISE)


def terms_of(rate):
    """The summands of a rate, without their coefficients."""
    summands = sympy.expand_log(rate, force=True).evalf()
    while summands != (further := sympy.Add(*map(_multiplied_out, sympy.Add.make_args(summands)))):
        summands = further
    terms = [each.as_coeff_Mul()[1] for each in sympy.Add.make_args(summands) if each != 0]
    return [
        term.replace(lambda x: x.is_Float and float(x) % 1 == 0, sympy.Integer) for term in terms
    ]


def _multiplied_out(product):
    factors = sympy.Mul.make_args(product)
    parts = [sympy.Add.make_args(sympy.expand(f) if f.is_polynomial() else f) for f in factors]
    return sympy.Add(*itertools.starmap(sympy.Mul, itertools.product(*parts)))


def has_true_terms(solution, case, x):
    """Whether each equation has the true terms and no other."""
    time = sympy.Symbol("t")
    plain = {sympy.Function(str(each))(time): each for each in case.variables}

    def is_same(first, second):
        if first.is_polynomial() or second.is_polynomial():
            return first == second
        kinds = [{type(f) for f in term.atoms(sympy.Function)} for term in (first, second)]
        a, b = sympy.lambdify(case.variables, [first, second])(*x.T)
        return kinds[0] == kinds[1] and abs(a @ b) > SAME * np.linalg.norm(a) * np.linalg.norm(b)

    for equation, rate in zip(solution.equations(form="sympy"), case.rates, strict=True):
        found = terms_of(equation.rhs.subs(plain))
        true = terms_of(rate)
        if len(found) != len(true) or not all(any(is_same(a, b) for a in found) for b in true):
            return False
    return True


def r_squared(solution, case):
    """That of a simulation from halfway between the two starts, weighted by the variances."""
    truth = case.path(np.mean(case.starts, axis=0))
    try:
        found = solution.simulate(truth[0], case.times)
    except qk.SimulationError:
        return -np.inf
    return 1 - np.sum((found - truth) ** 2) / np.sum((truth - truth.mean(axis=0)) ** 2)


def pysindy_is_exact(case, data):
    """Whether PySINDy finds the true terms at any threshold, in its strong or its weak form."""
    import pysindy as ps

    true = [terms_of(rate) for rate in case.rates]
    polynomials = sorted(sympy.itermonomials(case.variables, 3), key=str)
    library = list(dict.fromkeys([*polynomials, *itertools.chain(*true)]))
    pattern = np.array([[term in own for term in library] for own in true])
    values = sympy.lambdify(case.variables, library)

    def features(x):
        return np.nan_to_num(np.column_stack(np.broadcast_arrays(*values(*x.T))))

    states = [np.array(x) for x in data.states]
    smooth = ps.SmoothedFiniteDifference()
    regressions = [[(features(x), smooth(x, case.times)) for x in states]]
    for share in (40, 160):
        weak = ps.WeakPDELibrary(
            ps.IdentityLibrary(), spatiotemporal_grid=case.times, H_xt=case.times[-1] / share, K=300
        ).fit([features(x) for x in states])
        integrals = weak.transform([features(x) for x in states])
        regressions.append(
            list(zip(integrals, map(weak.convert_u_dot_integral, states), strict=True))
        )
    for pairs, threshold in itertools.product(regressions, np.geomspace(1e-4, 3, 25)):
        left, right = (
            np.vstack([np.asarray(each) for each in side]) for side in zip(*pairs, strict=True)
        )
        if np.array_equal(ps.STLSQ(threshold, alpha=0).fit(left, right).coef_ != 0, pattern):
            return True
    return False


def run(case, args, with_quadratic=False):
    """Return whether the terms are exact, `R²`, the same for PySINDy, and two times."""
    data = case.data(args.seed)
    solution, seconds = timed_solve(qk.Problem(data, terms="auto"))
    told = timed_solve(qk.Problem(data, sparse=True))[1] if with_quadratic else np.nan
    np.random.seed(args.seed)  # noqa: NPY002, since PySINDy draws its weak form's windows from it
    with warnings.catch_warnings(action="ignore"):
        is_exact = has_true_terms(solution, case, case.path(case.starts[0]))
        score = r_squared(solution, case) if len(case.starts) > 1 else np.nan
        of_peer = not args.no_peers and pysindy_is_exact(case, data)
    doubts = ("cannot tell", "do not explain", "not to be trusted", "misses its own")
    is_doubted = any(doubt in warning for doubt in doubts for warning in solution.warnings)
    print(
        f"  {case.name}: {'exact' if is_exact else 'WRONG'}{', warned' if is_doubted else ''}, "
        f"R² {score:.3f}, {seconds:.1f} s; PySINDy {'exact' if of_peer else 'wrong'}",
        flush=True,
    )
    if args.verbose and (is_doubted or not is_exact):
        print(
            [rate.evalf(3) for rate in case.rates],
            solution.equations(),
            *solution.warnings,
            sep="\n",
        )
    return is_exact, score > 0.9, of_peer, is_doubted and not is_exact, seconds, told


def check(name, cases, least, args, targets):
    chosen = [case for case in cases if not args.only or case.name in args.only]
    rows = [run(case, args, with_quadratic=name == "quadratic") for case in chosen]
    exact, followed, of_peer, warned, seconds, told = np.sum(rows, axis=0)
    targets.check(
        f"{name}: {exact:.0f} of {len(rows)} exact, and {warned:.0f} of the others warned of; "
        f"PySINDy {of_peer:.0f}; {seconds:.0f} s",
        exact >= least,
    )
    if name == "odebench":
        targets.check(f"{name}: R² above 0.9 on {followed:.0f}", followed >= 30)
    if name == "quadratic":
        targets.check(f"{name}: {seconds / told:.1f} times sparse=True's time", seconds <= 3 * told)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help="odebench, cubic, quadratic")
    parser.add_argument("--data", help="the folder of the public records")
    parser.add_argument("--only", nargs="*", help="the systems to run")
    parser.add_argument("--seed", type=int, default=0, help="of the noise")
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--verbose", action="store_true", help="show each doubtful model")
    args = parser.parse_args()
    targets = Targets()
    groups = {
        "odebench": (lambda: odebench(args.data), 23),
        "cubic": (lambda: flows(3), 11),
        "quadratic": (lambda: flows(2), 64),
    }
    for name in args.groups or groups:
        cases, least = groups[name]
        check(name, cases(), least, args, targets)
    targets.finish()
