"""What is proven, in plain words, and what is not."""

from quadkeras.certificates import wording
from quadkeras.report import markup
from quadkeras.report.markup import bullets, columns, paragraph, quantity
from quadkeras.report.subject import Subject

# For each kind of proof: a headline, and what it means.
_PLAIN = {
    "global": (
        "Proven to settle",
        "From every start, this model goes to one equilibrium. It cannot blow up.",
    ),
    "conserved": (
        "Proven to conserve an energy",
        "An energy keeps its value along every run of this model, so each run stays bounded.",
    ),
    "marginal": (
        "Proven never to gain energy",
        "An energy never rises along a run of this model, so each run stays bounded.",
    ),
    "trapping": (
        "Proven to stay bounded",
        "From every start, this model approaches one bounded set, and no run leaves that set. "
        "It cannot blow up.",
    ),
    "local_trapping": (
        "Proven bounded only from nearby starts",
        "From starts inside a proven basin, this model approaches one bounded set, and no run "
        "leaves that set. From other starts it may blow up.",
    ),
    "local": (
        "Proven to settle only from nearby starts",
        "From starts inside a proven basin, this model goes to one equilibrium. From other starts "
        "it may blow up.",
    ),
    "none": ("No guarantee", "Nothing is proven about this model. A simulation may blow up."),
}


def verdict(subject: Subject) -> str:
    """The box at the top of the page."""
    proof = subject.proof
    headline, meaning = _PLAIN[proof.kind]
    tone = "none" if proof.kind == "none" else "local" if _is_local(subject) else "proven"
    drives = _drives(subject)
    limits = drives and f"{drives} Beyond that, nothing is promised."
    caveat = "The proof is about the model, and does not say that it matches the real system."
    return (
        f'<div class="verdict {tone}"><p class="headline">{headline}</p>'
        f"{paragraph(meaning, limits, caveat * (proof.kind != 'none'))}</div>"
    )


def coverage(subject: Subject) -> str | None:
    """The share of the fitted data inside the basin, rounded down so that 100% means all."""
    share = subject.measured.get("basin_coverage")
    return None if share is None or subject.proof.kind == "none" else f"{int(100 * share)}%"


def section(subject: Subject) -> str:
    proof = subject.proof
    if proof.center is None:
        return paragraph(
            "No proof was found. That does not show the model to be unstable, only that nothing "
            "rules it out. Use it near its data, and check what it gives."
        ) + markup.folded("What was tried", paragraph(markup.text(proof.reason or "")))
    energy = paragraph(
        "The proof follows an energy <span class='term'><var>V</var> = (<var>x</var> − "
        "<var>c</var>)<sup>T</sup> <var>Q</var> (<var>x</var> − <var>c</var>)</span>: a weighted, "
        "squared distance of the model's variables <var>x</var> from a centre <var>c</var>. It was "
        "worked out for this page from the coefficients alone, whatever way they were fitted. Its "
        f"kind is “{proof.kind}”."
    )
    return energy + columns(
        f"<h3>Promised</h3>{bullets(_promises(subject))}",
        f"<h3>Not promised</h3>{bullets(_limits(subject))}",
    )


def _is_local(subject: Subject) -> bool:
    share = subject.measured.get("basin_coverage")
    return subject.proof.kind.startswith("local") or (share is not None and share < 1)


def _drives(subject: Subject) -> str:
    """The inputs and parameters that the proof covers, with each end rounded inward."""
    proof, solution = subject.proof, subject.solution
    if proof.kind == "none":
        return ""
    inputs = [
        f"|{markup.name(name)}| ≤ {_end(size, low=False)}"
        for name, size in zip(solution.input_names, proof.input_bound or (), strict=True)
    ]
    parts = [f"every input signal with {' and '.join(inputs)}"] * bool(inputs) + [
        f"every constant {markup.name(name)} from {_end(low, low=True)} to {_end(high, low=False)}"
        for name, (low, high) in zip(
            solution.parameter_names, proof.parameter_ranges or (), strict=True
        )
    ]
    return f"This holds for {', and '.join(parts)}." if parts else ""


def _end(value: float, *, low: bool) -> str:
    return quantity(wording._within(value, wording._up if low else wording._down))


def _promises(subject: Subject) -> list[str]:
    proof, share = subject.proof, coverage(subject)
    claim = wording._CLAIMS[proof.kind][0].replace("<=", "≤").replace("<", "&lt;")
    level, basin = quantity(wording._up(proof.level)), quantity(wording._down(proof.basin_level))
    claim = claim.format(level=level, basin=basin)
    rate = ""
    if proof.decay_rate:
        slower = ", and slower towards the basin's edge" * proof.kind.startswith("local")
        rate = (
            f"The distance √V to {'that set' if proof.level else 'it'} shrinks exponentially, at a "
            f"rate of at least {quantity(wording._down(proof.decay_rate, 4))} per unit of "
            f"time{slower}."
        )
    return [
        f"{claim[0].upper()}{claim[1:]}.",
        rate,
        _drives(subject),
        f"The proof covers {share} of the fitted samples as starts." if share else "",
    ]


def _limits(subject: Subject) -> list[str]:
    proof, basis, share = subject.proof, subject.basis, coverage(subject)
    found = ["That the model is accurate. Only forecasts can show that."]
    if proof.kind.startswith("local"):
        found.append("Anything about starts outside the basin. They may blow up.")
        if share is None:
            found.append(
                "That the basin holds the data. No count of that exists for these weights."
            )
    if proof.level:
        found.append("What happens inside the set: a run may settle, cycle or be chaotic.")
    if proof.level is None:
        found.append("That anything decays or attracts.")
    if proof.input_bound:
        found.append("Anything for larger inputs.")
    if proof.parameter_ranges:
        found.append("Anything for parameters outside those ranges.")
    if basis.reduces:
        found.append("Anything about the part of a state that the basis leaves out.")
    if basis._features:
        found.append("That lifted variables keep to their formulas during a run.")
    found.append("That a solver with a fixed step stays stable. The proof is for continuous time.")
    if proof.level is None:
        found.append("No drift at all in very long runs: the terms cancel only to a tolerance.")
    elif wording._tolerance(proof):
        edge = quantity(wording._down(proof.basin_level))
        found.append(f"Starts with V ≥ {edge}, where rounding in the coefficients could count.")
    return found
