"""The whole page: what to know first, and then the sections."""

from importlib.resources import files

import numpy as np

from quadkeras import __version__
from quadkeras.data.trajectories import counted
from quadkeras.report import bounds, equations, fit, forecasts, guarantee, markup, region, spectra
from quadkeras.report.figures import drawing
from quadkeras.report.subject import Subject

_SECTIONS = {
    "guarantee": ("The guarantee", guarantee),
    "equations": ("Equations", equations),
    "forecasts": ("Forecasts", forecasts),
    "spectra": ("Spectra", spectra),
    "region": ("The proof and the data", region),
    "bounds": ("Bounds", bounds),
    "fit": ("What was fitted", fit),
}
# The browser itself then refuses scripts and anything from elsewhere.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def page(subject: Subject, title: str) -> str:
    with drawing():
        made = [(key, name, part.section(subject)) for key, (name, part) in _SECTIONS.items()]
    links = " ".join(f'<a href="#{key}">{name}</a>' for key, name, body in made if body)
    sections = "\n".join(
        f'<section id="{key}"><h2>{name}</h2>{body}</section>' for key, name, body in made if body
    )
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<link rel="icon" href="data:,">
<title>{markup.text(title)}: model report</title>
<style>
{files(__package__).joinpath("style.css").read_text(encoding="utf-8")}</style>
</head>
<body>
<header><h1>{markup.name(title)}</h1><p>{_description(subject)}</p></header>
<main>
{guarantee.verdict(subject)}
{_warnings(subject)}
{_figures(subject)}
<nav aria-label="Sections">{links}</nav>
{sections}
</main>
<footer>Written by quadkeras {__version__}. To check the proof yourself, run
<code>quadkeras certify</code> on the model's file.</footer>
</body>
</html>
"""


def _notes(subject: Subject) -> list[str]:
    """The solution's own, and those about the given runs. Runs that share one are told together."""
    runs: dict[str, list[str]] = {}
    for trial in subject.trials:
        for note in trial.notes:
            runs.setdefault(note, []).append(str(trial.run + 1))
    given = [
        f"{'Given run' if len(ks) == 1 else 'Each of the given runs'} {', '.join(ks)}: {note}."
        for note, ks in runs.items()
    ]
    return [*subject.solution.warnings, *given]


def _description(subject: Subject) -> str:
    basis, layout = subject.basis, subject.solution.model.layout
    drives = [counted(len(layout.inputs), "input")] * bool(layout.inputs)
    drives += [counted(len(layout.parameters), "parameter")] * bool(layout.parameters)
    return (
        f"A quadratic differential equation for {counted(basis.n_states, 'state')}"
        + f", in {counted(basis.n, 'variable')}" * (basis.n != basis.n_states)
        + f", with {' and '.join(drives)}" * bool(drives)
        + "."
    )


def _warnings(subject: Subject) -> str:
    if not (notes := _notes(subject)):
        return ""
    items = markup.bullets(map(markup.text, notes))
    return f'<section id="warnings"><h2>Before you rely on it</h2>{items}</section>'


def _figures(subject: Subject) -> str:
    measured, pairs = subject.measured, []
    if measured:
        over = f"<small>over a time of {markup.number(measured['horizon'], 3)}</small>"
        label = "Held-out error" if measured["held_out"] else "Training error"
        pairs.append((label, markup.percent(measured["error"]) + over))
    else:
        pairs.append(("Held-out error", "unknown"))
    if errors := [trial.record["error"] for trial in subject.trials if trial.record]:
        mean = None if None in errors else float(np.mean(errors))
        runs = f"<small>mean of {len(errors)} runs</small>" * (len(errors) > 1 and mean is not None)
        pairs.append(("Error on given data", markup.percent(mean) + runs))
    if share := guarantee.coverage(subject):
        pairs.append(("Proof covers", f"{share}<small>of the fitted data</small>"))
    terms = np.count_nonzero(subject.system.coefficients)
    pairs.append(("Terms", f"{terms:,}<small>in {counted(subject.system.n, 'equation')}</small>"))
    return markup.facts(pairs, "tiles")
