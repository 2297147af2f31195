"""What was fitted, and to what."""

import numpy as np

from quadkeras.data.trajectories import counted
from quadkeras.report import markup
from quadkeras.report.markup import columns, facts, number, paragraph, percent, table
from quadkeras.report.subject import Subject


def section(subject: Subject) -> str:
    solution, basis, measured = subject.solution, subject.basis, subject.measured
    layout, coefficients = solution.model.layout, subject.system.coefficients
    size, noise, variables = subject.kept.get("data"), solution.noise, subject.variables
    states = f"{basis.n_states:,}" + (f": {markup.names(subject.names)}" if subject.names else "")
    lifted = sum(map(len, basis._features))
    steps = ["shifted"] * bool(basis.shift.any())
    steps += [f"lifted by {counted(lifted, 'variable')}"] * bool(lifted)
    steps += [f"reduced by POD to rank {basis.n}"] * basis.reduces
    steps += ["with mass weights, which also weigh every error"] * (basis.mass is not None)
    between = "held" if solution.model.interpolation == "hold" else "linear"
    inputs = _ranges(solution.input_names, layout.inputs)
    found = facts(
        [
            ("Data", size and f"{size['samples']:,} samples in {counted(size['runs'], 'run')}"),
            ("States", states),
            ("Inputs", inputs and f"{inputs}; {between} between samples"),
            ("Parameters", _ranges(solution.parameter_names, layout.parameters)),
            ("Coordinates", ", ".join(steps) or "the states themselves"),
            ("Class fitted", solution.stability),
            ("Kind proven", subject.proof.kind),
            ("Terms", f"{np.count_nonzero(coefficients):,} of {coefficients.size:,} possible"),
            ("Noise found", None if noise is None else _each(variables, noise)),
        ]
    )
    errors = measured.get("class_errors") or {}
    if len(errors) < 2:
        return found
    rows = [
        [markup.text(name) + " (chosen)" * (name == solution.stability), percent(error)]
        for name, error in errors.items()
    ]
    header = ["Class tried", "Held-out error" if measured["held_out"] else "Training error"]
    note = paragraph(
        "The first class whose error is near the best one's is chosen. These errors are in the "
        "fit's own scaled units, and a class far behind is not trained to the end."
    )
    return columns(found, table(header, rows) + note)


def _ranges(names: tuple[str, ...], ranges: tuple[tuple[float, float], ...]) -> str:
    return ", ".join(
        f"{markup.name(name)} from {number(low)} to {number(high)}"
        for name, (low, high) in zip(names, ranges, strict=True)
    )


def _each(names: list[str], values: np.ndarray) -> str:
    pairs = zip(names, values, strict=False)
    return ", ".join(f"{number(value, 2)} in {markup.name(name)}" for name, value in pairs)
