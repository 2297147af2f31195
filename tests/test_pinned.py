"""Some of the fits of benchmarks/pinned.py still give their recorded results."""

import json
from importlib import import_module
from pathlib import Path

import pytest

# Those that end at a well-determined optimum, which another processor's rounding does not move.
QUICK = "auto", "global, noisy", "conserved", "sparse", "positive, sparse", "gaps", "parameters"


@pytest.fixture
def pinned(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return import_module("pinned")


@pytest.mark.parametrize("name", QUICK)
def test_a_fit_gives_its_pinned_results(pinned, name):
    recorded = json.loads(pinned.RECORD.read_text())[name]
    changes = pinned.changes(pinned.results(name), recorded)
    # Many sets are about equally small, so the search for a proof may end at another.
    assert max(changes.pop("level"), changes.pop("decay_rate")) < 0.2
    assert max(changes.values()) < 1e-3, changes
