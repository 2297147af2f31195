"""What the record of a fit keeps of a form: its constants, and their uncertainty.

constants   for each of the user's, its value and its standard error, which is None if infinite
form        `places`, the flat scaled coefficients that are uncertain, and their `covariance`.
            Unless all are free coefficients of quadratic terms, it also has the `rates`, in
            which the unknowns follow the variables, and their `values`, `bounds`, `errors`
                and `correlation`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from quadkeras.fitting.forms.scaled import ScaledForm
from quadkeras.results.excerpts import listed
from quadkeras.results.spread import JointSpread, packed_covariance, unpacked_covariance
from quadkeras.systems.driven import System, layout_of, system_from
from quadkeras.systems.expressions import storage, tree
from quadkeras.systems.layout import Layout
from quadkeras.systems.tables import table_of
from quadkeras.utils.typing import Array


class Constant(NamedTuple):
    """A fitted constant of known equations.

    Attributes:
        value: in the units of your data.
        error: its standard error. It is infinite if the data leave the constant open.
    """

    value: float
    error: float


def form_record(form: ScaledForm, covariance: Array, undetermined: list[int]) -> dict[str, Any]:
    """Return the entries for a `form`, whose unknowns have this `covariance`."""
    attempt = form.attempt
    table = form.table
    errors = np.sqrt(covariance.diagonal())
    known_errors = errors.copy()
    known_errors[undetermined] = np.inf
    constants = {
        unknown.name: [attempt.values[unknown.name], listed(error)]
        for unknown, error in zip(attempt.form.constants, known_errors, strict=False)
    }
    entry: dict[str, Any] = {
        "places": np.flatnonzero(table.keep).tolist(),
        "covariance": packed_covariance(table.slopes @ covariance @ table.slopes.T),
    }
    if not (attempt.form.is_free and table.layout.is_quadratic):
        first = attempt.form.variables
        names = enumerate(attempt.form.names, start=first)
        as_variables = {tree.constant(name): tree.variable(place) for place, name in names}
        units = np.where(errors > 0, errors, 1.0)
        entry |= {
            "rates": storage.as_json(
                tree.substituted(attempt.formulas[: table.layout.n], as_variables)
            ),
            "values": attempt.vector.tolist(),
            "bounds": listed(np.array(attempt.form.bounds)),
            "errors": errors.tolist(),
            "correlation": packed_covariance(covariance / np.outer(units, units)),
        }
    return {"constants": constants, "form": entry}


def constants_in(record: dict[str, Any]) -> dict[str, Constant]:
    """Return the user's constants, by name."""
    return {
        name: Constant(value, np.inf if error is None else error)
        for name, (value, error) in record.get("constants", {}).items()
    }


def spread_of(entry: dict[str, Any], shape: tuple[int, ...]) -> JointSpread:
    """Return the spread of a form's scaled coefficients, whose table has this `shape`."""
    keep = np.zeros(shape, bool)
    keep.flat[entry["places"]] = True
    return JointSpread(keep, unpacked_covariance(entry["covariance"], np.ones(keep.sum(), bool)))


@dataclass(frozen=True, eq=False)
class FormDraws:
    """Draws the unknowns of a form that keeps its `rates`, and so keeps their structure exactly.

    Attributes:
        entry: the record's `form`.
        system: the fitted one, in the user's units.
    """

    entry: dict[str, Any]
    system: System

    def attempts(self, count: int, rng: np.random.Generator) -> Iterator[System]:
        """Yield systems in the user's units, for a caller that wants `count` proven ones."""
        entry = self.entry
        own = layout_of(self.system)
        quadratic = Layout(own.n, own.inputs, own.parameters, own.bilinear, timed=own.timed)
        first = own.n + own.library.drives
        values = np.array(entry["values"])
        rates = storage.from_json(entry["rates"], first + len(values))
        low, high = np.array(entry["bounds"], float).reshape(2, -1)
        correlation = unpacked_covariance(entry["correlation"], np.ones(len(values), bool))
        spread = JointSpread(np.ones(len(values), bool), correlation)
        hints = {"names": self.system.names, "Q": self.system.Q, "center": self.system.center}
        drive_names = getattr(self.system, "drive_names", None)

        for _ in range(5 * count + 20):
            drawn = np.fmin(np.fmax(values + entry["errors"] * spread.deviation(rng), low), high)
            numbers = {tree.variable(first + k): tree.number(v) for k, v in enumerate(drawn)}
            table = table_of(tree.substituted(rates, numbers), {}, quadratic)
            yield system_from(table.coefficients, table.layout, drive_names, **hints)
        raise ValueError(
            "Too few of the sampled models have the fitted one's proof, since the constants are "
            "too uncertain. Fit more data."
        )
