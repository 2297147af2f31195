"""The best linear model of a rig, which a fit keeps so that a report can draw its forecast too."""

from dataclasses import replace
from typing import Any

import numpy as np

from quadkeras.io.saved_limits import checked_observation
from quadkeras.results.predictor import Predictor
from quadkeras.systems.driven import System, layout_of, system_from
from quadkeras.systems.layout import Layout
from quadkeras.systems.observation import Observation, as_json, deviations


def rival_entry(system: System, observation: Observation) -> dict[str, Any]:
    """Return a linear model in the user's units as JSON, for the record's `linear_rival`."""
    rates = system.coefficients[:, ~layout_of(system).nonlinear_terms]
    return {"rates": rates.tolist(), "observation": as_json(observation)}


def rival_of(own: Predictor, record: dict[str, Any]) -> Predictor | None:
    """Return the linear model that a fit's `record` keeps, if any, for the same data as `own`."""
    entry = record.get("linear_rival")
    if entry is None:
        return None
    n = len(entry["rates"])
    layout = Layout(n, layout_of(own.system).inputs)
    table = np.zeros((n, layout.size))
    table[:, ~layout.nonlinear_terms] = entry["rates"]
    observation = checked_observation(entry["observation"], n, len(layout.inputs))
    return replace(
        own,
        system=system_from(table, layout),
        observation=observation,
        offset=observation.mean,
        scale=deviations(observation),
        watch=None,
        inputs_met=None,
    )
