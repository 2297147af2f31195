"""The model's eigenvalues, and the singular values of its basis."""

import numpy as np
from matplotlib.ticker import MaxNLocator

from quadkeras import plots
from quadkeras.plots.figure import MODEL, new_panel
from quadkeras.plots.spectra import ROUNDING
from quadkeras.report.figures import embedded
from quadkeras.report.markup import columns, number, paragraph, percent, table
from quadkeras.report.subject import Subject
from quadkeras.systems.driven import midway

_LISTED = 6


def section(subject: Subject) -> str:
    return _eigenvalues(subject) + (_singular_values(subject) if subject.basis.reduces else "")


def _eigenvalues(subject: Subject) -> str:
    system, proof, layout = midway(subject.system), subject.proof, subject.solution.model.layout
    # The centre of a trapping set is no equilibrium, so the slopes there would say nothing.
    if proof.center is not None and not proof.level:
        matrix, what = system.jacobian(proof.center), "the model, linearised at its equilibrium"
    else:
        matrix, what = system.A, "the linear terms alone"
    what += ", without input" * bool(layout.inputs)
    what += ", at the middle of the parameters' ranges" * bool(layout.parameters)
    values = np.linalg.eigvals(matrix)
    real = np.where(abs(values.real) > ROUNDING * abs(values).max(), values.real, 0.0)
    order = [k for k in np.argsort(-real, kind="stable") if values[k].imag >= 0]
    rows = [_row(real[k], values[k].imag) for k in order[:_LISTED]]
    growing = int((real > 0).sum())
    count = f"{growing} of {len(values)} with a positive real part"
    note = "The quadratic terms keep that growth within the proven set." * (
        bool(growing) and proof.kind == "trapping"
    )
    note += " Some belong to the lifted variables." * bool(subject.basis._features)
    figure = embedded(
        plots.eigenvalues(matrix),
        3.5,
        f"The eigenvalues in the complex plane, {count}.",
        f"<strong>Eigenvalues</strong> of {what}: {count}. {note}",
    )
    cut = paragraph(f"The {_LISTED} that decay least.") * (len(order) > _LISTED)
    return columns(figure, table(["Eigenvalue", "Time constant", "Period"], rows) + cut)


def _row(real: float, imaginary: float) -> list[str]:
    value = number(real) + f" ± {number(imaginary)}i" * bool(imaginary)
    constant = number(1 / abs(real), 3) + " (grows)" * bool(real > 0) if real else "–"
    return [value, constant, number(2 * np.pi / imaginary, 3) if imaginary else "–"]


def _singular_values(subject: Subject) -> str:
    values, lost = subject.kept.get("singular_values"), subject.measured.get("projection_error")
    floor = (
        f"Projecting the data of the forecasts on this basis errs by {percent(lost)}. "
        "No model in it can do better: if the forecasts' error is close to that, only a higher "
        "rank will help."
        if lost is not None
        else ""
    )
    if not values:
        return paragraph("The file does not keep the singular values of its basis.", floor)
    ratios = np.sort(values)[::-1] / max(values)
    figure, panel = new_panel()
    panel.semilogy(np.arange(len(ratios)) + 1, ratios, "o-", color=MODEL, markersize=3, lw=1.1)
    panel.set(xlabel="basis vector, largest first", ylabel="singular value / largest")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    drawn = embedded(
        figure,
        3.0,
        f"The singular values of the basis fall to {ratios[-1]:.2g} of the largest.",
        "<strong>Singular values</strong> of the vectors that the basis keeps. The last is "
        f"{number(ratios[-1], 2)} of the first.",
    )
    steep = "The faster they fall, the less the basis leaves out."
    return columns(drawn, paragraph(steep, floor))
