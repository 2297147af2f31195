import base64
import html
import re
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import h5py
import matplotlib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import quadkeras as qk
from quadkeras.api.problem import STABILITIES
from quadkeras.report import markup, trials, write_report

ROOT = Path(__file__).parents[2]
RELEASED = [
    f"{folder}/{path.name}"
    for folder in ("tests/formats", "saved_models")
    for path in sorted((ROOT / folder).glob("*.keras"))
    if not path.name.startswith("own_model")  # a user's own Keras model, which is no solution
]
KINDS = [
    *STABILITIES, "one state", "cycle", "not held out", "diverging", "small basin", "plain",
    "rank 100", "named", "sparse", "lifted", "driven", "retrained", "field", "hidden", "guarded",
    "guarded, driven", *RELEASED,
]  # fmt: skip


def words(page, section=None):
    body = page.html.partition("<body>")[2]
    if section:
        body = re.search(f'<section id="{section}">(.*?)</section>', body, re.S)[1]
    return html.unescape(re.sub(r"<[^>]*>", "", re.sub(r"</(p|li|t[dh]|d[td])>", " ", body)))


def figure_texts(source):
    images = re.findall(r'base64,([^"]*)"', source)
    trees = [ElementTree.fromstring(base64.b64decode(image)) for image in images]
    return {node.text for tree in trees for node in tree.findall(".//{*}text")}


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_a_browser_shows_the_page_alone_and_whole(browser, pages, kind):
    made, tab, events = pages(kind), browser.new_page(viewport={"width": 340, "height": 700}), []
    for name in ("request", "console", "pageerror", "dialog"):
        tab.on(name, lambda event: events.append(getattr(event, "url", event)))
    tab.goto(made.path.as_uri())
    tab.evaluate("document.querySelectorAll('details').forEach(fold => fold.open = true)")
    images = tab.evaluate(
        "Promise.all([...document.images].map(i => i.decode().then(() => [i.naturalWidth, i.alt])))"
    )
    assert images and all(width > 0 and len(alt) > 20 for width, alt in images)
    for width, media in ((340, "screen"), (700, "print")):
        tab.set_viewport_size({"width": width, "height": 700})
        tab.emulate_media(media=media)
        assert tab.evaluate("document.documentElement.scrollWidth") <= width
    assert [e for e in events if not str(e).startswith("data:")] == [made.path.as_uri()]
    assert tab.locator("script").count() == 0
    assert not re.search(r"\b(nan|None)\b", tab.inner_text("body"))
    assert made.path.stat().st_size < 700_000
    tab.close()


def test_a_browser_shows_names_literally(browser, pages, awkward):
    tab = browser.new_page()
    tab.goto(pages("named").path.as_uri())
    for section in ("#equations", "#bounds"):
        assert set(tab.locator(f"{section} bdi").all_text_contents()) == set(awkward)
    tab.goto(pages("driven").path.as_uri())
    assert "|<u>| ≤ " in (verdict := tab.inner_text(".verdict")) and "k& from 1 to 3" in verdict
    tab.close()


def test_the_page_needs_nothing_from_outside(pages):
    # In a browser the page's own policy would hide such a request.
    targets = re.findall(r'(?:src|href)="([^"]{1,5})', pages("field").html)
    assert all(target.startswith(("#", "data:")) for target in targets) and len(targets) > 10
    assert not re.search(r"url\(|@import", pages("field").html)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.text(st.characters() | st.sampled_from("<>&\"'\0\ud800\uffff")))
def test_any_name_is_one_piece_of_text(name):
    node = ElementTree.fromstring(markup.name(name).encode())
    assert not len(node)
    if name.isprintable():
        assert (node.text or "") == name


@pytest.mark.parametrize("name", ["$x$ \\alpha^2", "a\\$<b>&", "温度 50%", "\\frac{$"])
def test_figures_show_names_literally_under_any_style(tmp_path, name):
    solution = qk.Solution(qk.build_model(2, stability="global", names=[name, "\0"], seed=0))
    data = qk.Trajectories([[1, 0], [0.9, 0.1], [0.8, 0.1]], 0.1)
    with matplotlib.rc_context({"text.usetex": True, "svg.fonttype": "path"}):
        solution.report(tmp_path / "page.html", data)
    assert {name, r"\x00"} <= figure_texts((tmp_path / "page.html").read_text("utf-8"))


@pytest.mark.parametrize(
    ("kind", "said", "unsaid"),
    [
        ("global", ["Proven to settle", "Held out", "covers 100%"], ["training run"]),
        ("cycle", ["conserve an energy", "0 of 2 with a positive", "6.28"], ["exponentially"]),
        ("sparse", ["±", "terms were chosen on all the data"], []),
        ("not held out", ["Nothing was held out", "A training run"], ["Held out", "Held-out"]),
        ("retrained", ["weights have changed", "A training run"], ["Held out", "roof covers"]),
        ("plain", ["not fitted by solve", "keeps no samples"], ["Held out", "training run"]),
        ("tests/formats/version_1.keras", ["does not keep", "A training run"], ["Held out"]),
        # x' = 1 + x² from 0.1 has its pole at π/2 − arctan 0.1.
        ("diverging", ["No guarantee", "diverged at time 1.471", "cannot know"], ["Proven"]),
        ("small basin", ["only from nearby", "starts outside the proven"], ["cannot blow"]),
        ("driven", ["runs 1, 2: its inputs are larger", "run 2: its parameters lie outside"], []),
        ("lifted", ["(sin(x1))"], []),
        ("field", ["Singular values", "basis leaves out", "4 of 400 states"], []),
        ("hidden", ["with 1 hidden state and 1 input", "h1 is hidden", "valve by 0.12"], []),
        ("rank 100", ["too many to read", "Equations 9 to 100"], []),
    ],
)
def test_the_page_says_what_is_so(pages, kind, said, unsaid):
    text = words(pages(kind))
    assert [part for part in said if part not in text] == []
    assert [part for part in unsaid if part in text] == []


def test_hidden_states_are_not_drawn(pages):
    drawn = figure_texts(pages("hidden").html)
    assert "level" in drawn and "h1" not in drawn
    assert "h1" not in words(pages("hidden"), "bounds")


def test_the_misfit_leads(pages, tmp_path):
    pages("global").solution.save(tmp_path / "m.keras")
    solution = qk.load(tmp_path / "m.keras")
    solution.model.metadata |= {
        "misfit": 0.125, "noise_misfit": 0.11, "chaos": {"horizon": 2.5}, "notes": ["a < b"]
    }  # fmt: skip
    del solution.model.metadata["prediction"]  # as in an older file
    solution.report(tmp_path / "m.html")
    text = words(SimpleNamespace(html=(tmp_path / "m.html").read_text("utf-8")))
    assert text.index("Held-out misfit") < text.index("A linear model") < text.index("Misfit 12.5%")
    assert "Held-out error" not in text
    assert all(part in text for part in ("accounts for 11%", "a time of 2.5", "a < b"))


def test_warnings_come_before_the_details(pages):
    page = pages("conserved")
    assert page.solution.warnings
    assert all(note in words(page).partition("The guarantee")[0] for note in page.solution.warnings)


def test_equations_are_the_models_own(pages):
    page = pages("saved_models/lorenz.keras")
    shown = words(page, "equations").replace("−", "-").replace("′", "'")
    assert " ".join(page.solution.equations().split()) in " ".join(shown.split())


def test_printed_bounds_hold_the_proven_ones(pages):
    page = pages("saved_models/lorenz.keras")
    text = words(page, "bounds").replace("−", "-")
    low, high = np.array(re.findall(r"(-?[\d.]+) to (-?[\d.]+)", text)[::2], float).T
    proven = page.solution.bounds
    assert (low <= proven[0]).all() and (high >= proven[1]).all()
    np.testing.assert_allclose([low, high], proven, rtol=1e-3)


@pytest.mark.parametrize("kind", ["field", "lifted", "driven", "hidden"])
@pytest.mark.filterwarnings("ignore:The parameters")
def test_the_error_on_given_data_is_the_solutions(pages, kind):
    page = pages(kind)
    errors = [trial.record["error"] for trial in trials.try_runs(page.solution, page.data)]
    assert np.mean(errors) == pytest.approx(page.solution.error(page.data), rel=1e-6, abs=1e-8)


def test_large_runs_are_read_in_part(pages, tmp_path, monkeypatch):
    page = pages("field")
    monkeypatch.setattr(trials, "_VALUES", 20 * 400)
    with h5py.File(tmp_path / "run.h5", "w") as file:
        data = page.data[0]
        data.states = (file.create_dataset("x", data=data.states[0]),)
        data.states[0][:3] = np.nan
        (trial,) = trials.try_runs(page.solution, data)
    assert trial.thinned and len(trial.cloud) == 20 and trial.record["error"] < 1e-3
    assert trial.record["times"][0] == data.times[0][3]


def test_the_same_model_gives_the_same_page(pages, tmp_path):
    page = pages("field")
    page.solution.save(tmp_path / "field.keras")
    qk.load(tmp_path / "field.keras").report(tmp_path / "field.html", page.data)
    assert (tmp_path / "field.html").read_text("utf-8") == page.html


def test_a_model_stripped_of_its_samples_shows_none(pages, tmp_path):
    pages("global").solution.save(tmp_path / "m.keras")
    solution = qk.load(tmp_path / "m.keras")
    for key in ("example", "forecasts", "cloud"):
        del solution.model.metadata[key]
    solution.report(tmp_path / "m.html")
    assert (tmp_path / "m.html").read_text("utf-8").count("<img") == 1  # the eigenvalues


def test_bad_requests_leave_the_earlier_page(pages, damped, tmp_path):
    solution, data, path = pages("global").solution, damped[0], tmp_path / "page.html"
    earlier = "<footer>Written by quadkeras 0.1.0"
    path.write_text(earlier)
    swapped = qk.Trajectories(data.states, data.times, names=["y", "x", "z"])
    for arguments, message in [
        ((solution, tmp_path / "model.keras"), "must end in .html"),
        ((solution.model, path), "Expected a Solution"),
        ((solution, path, data.states[0]), "Trajectories"),
        ((solution, path, swapped), "same order"),
        ((solution, path, pages("field").data), "3 states, but the data have 400"),
        ((pages("driven").solution, path, pages("one state").data), "1 input, but"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            write_report(*arguments)
    assert path.read_text() == earlier and len(list(tmp_path.iterdir())) == 1


def test_a_guard_is_never_silent(pages):
    page = pages("guarded")
    assert "Proven to stay bounded, by a guard" in words(page)
    shown = re.search(r"equations hold where V ≤ ([\d.]+)", words(page, "equations"))[1]
    assert 0.999 < float(shown) / page.solution.certificate.guard.inner <= 1
    assert "Given run 1: its forecast met the guard at time" in words(page, "warnings")
    assert "Unguarded" in words(page, "bounds") and "guard idle" in figure_texts(page.html)


def test_a_positive_proof_is_worded(pages):
    said = words(pages("positive"))
    assert "Proven never to go negative" in said and "Anything about negative starts." in said
    assert "No proof was found" not in said
