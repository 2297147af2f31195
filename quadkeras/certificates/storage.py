"""A proof as a JSON file that stands alone. Nothing in a file is believed until it is checked."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from quadkeras.certificates.claim import FORMAT_VERSION, SLACK, Claim, as_claimed
from quadkeras.certificates.corners import Frames, checked_bound
from quadkeras.certificates.gate import verified
from quadkeras.certificates.guarded import check_guard
from quadkeras.io.saved_limits import check_sizes
from quadkeras.systems import DrivenSystem, QuadraticSystem
from quadkeras.systems.bounded_terms import quadratic_view
from quadkeras.systems.checks import checked_metric, checked_operator
from quadkeras.systems.driven import GeneralSystem, System, layout_of
from quadkeras.systems.guard import GuardField
from quadkeras.systems.layout import GENERAL_FIELDS, Layout, Ranges
from quadkeras.systems.saved_layout import with_general_terms
from quadkeras.systems.signals import finite
from quadkeras.utils.files import PathLike, atomic_file, check_file


def check_path(path: PathLike) -> None:
    """Refuse a path that `save` would refuse. Call this before long work."""
    if Path(path).suffix != ".json":
        raise ValueError(f"A proof is a JSON file, but got {path}. End the name with .json.")
    check_file(path)


def save(proof: Claim, path: PathLike) -> None:
    """Write a proof with its system's operators, one field a line."""
    if proof.kind == "none":
        raise ValueError(f"There is no proof to save. {proof.reason}")
    system = proof.system
    if system is None:
        raise ValueError("This certificate has no system. Save one that certify returned.")
    check_path(path)
    fields = {**proof.to_dict(), "names": system.names, **_operator_fields(system)}
    lines = (f'"{key}": {json.dumps(value, allow_nan=False)}' for key, value in fields.items())
    with atomic_file(path) as draft:
        draft.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def _operator_fields(system: System) -> dict[str, Any]:
    if isinstance(system, QuadraticSystem):
        return {"A": system.A.tolist(), "H": system.H.tolist(), "B": system.B.tolist()}
    arguments = system.layout._arguments()
    return {
        **{name: arguments[name] for name in GENERAL_FIELDS if name in arguments},
        "drive_names": system.drive_names,
        "input_ranges": np.array(system.layout.inputs).tolist(),
        "bilinear": bool(system.layout.bilinear),
        "coefficients": system.coefficients.tolist(),
    }


def load(path: PathLike) -> Claim:
    """Read a proof and check it afresh. Any fault in the file raises a `ValueError`."""
    try:
        fields = json.loads(Path(path).expanduser().read_text(encoding="utf-8"))
        version = fields["format_version"]
        if version not in range(1, FORMAT_VERSION + 1):
            raise ValueError(f"its format version is {version!r}, which needs a newer quadkeras")
        with np.errstate(all="ignore"):
            return _rechecked(fields)
    except (json.JSONDecodeError, UnicodeDecodeError):
        cause = "it is cut short, damaged or not JSON. Copy it again"
    except KeyError as error:
        cause = f"it lacks {error}. Write it with Certificate.save"
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        cause = str(error).rstrip(".")
    raise ValueError(f"{path} is not a valid proof: {cause}.")


def _system(fields: dict[str, Any]) -> System:
    """Return the system that a file holds, once its sizes are known to be within the limits."""
    hints = {key: fields[key] for key in ("names", "Q", "center")}
    is_driven = "coefficients" in fields
    n = len(fields["coefficients"] if is_driven else fields["A"])
    n_states = max(n, len(hints["center"] or ()))
    n_inputs = len(fields.get("input_ranges", ()))
    n_parameters = len(fields.get("parameter_ranges", ()))
    check_sizes(n_states, n_inputs, n_parameters)

    if not is_driven:
        if {"input_bound", "parameter_ranges"} & set(fields):
            raise ValueError("it claims inputs or parameters, but its system has none")
        return QuadraticSystem(fields["A"], fields["H"], fields["B"], **hints)
    inputs = _ranges(fields["input_ranges"])
    parameters = _ranges(fields.get("parameter_ranges", ()))
    layout = Layout(n, inputs, parameters, bool(fields["bilinear"]))
    general = {name: fields[name] for name in GENERAL_FIELDS if name in fields}
    layout = with_general_terms(layout, **general)
    kind = DrivenSystem if layout.is_quadratic else GeneralSystem
    return kind(fields["coefficients"], layout, drive_names=fields["drive_names"], **hints)


def _proven(fields: dict[str, Any], tolerant: bool) -> Claim:
    """Return what the file's `Q` and centre, or its guard, prove of its system."""
    system = _system(fields)
    Q = checked_metric(fields["Q"], system.n)
    center = checked_operator("center", fields["center"], (system.n,))
    if fields["kind"] == "guarded":
        guard = GuardField(**fields["guard"])
        if not (np.array_equal(guard.Q, Q) and np.array_equal(guard.center, center)):
            raise ValueError("its Q or centre is not its guard's")
        return check_guard(system, guard, fields.get("input_bound"))
    bound = checked_bound(system, fields.get("input_bound"))
    if layout_of(system).is_quadratic:
        return Frames(system, Q, bound).check(center, tolerant)
    view = quadratic_view(system)
    if view is None:
        raise ValueError("its system has terms that are neither quadratic nor bounded")
    found = Frames(view.system, Q, np.append(bound, view.sizes)).check(center, tolerant)
    return replace(found, system=system, input_bound=as_claimed(bound))


def _ranges(value: Any) -> Ranges:
    return tuple((low, high) for low, high in finite("a range", value).tolist())


def _rechecked(fields: dict[str, Any]) -> Claim:
    """Return the proof that the file's `Q` and centre give, if it is the one that is claimed."""
    kind = fields["kind"]
    if kind == "positive":
        return _rechecked_positive(fields)
    found = _proven(fields, tolerant=kind not in ("local", "local_trapping"))
    proof = verified(found)
    if proof.kind == "none" or kind not in (found.kind, proof.kind):
        finding = proof.reason or f"proves {proof.kind!r}"
        raise ValueError(f"it claims {kind!r}, but {finding}")
    # A file may be older than the gate. It opens all the same, with what the gate leaves of it.
    _compare(fields, found if found.kind == kind else proof)
    return proof


def _compare(fields: dict[str, Any], proof: Claim) -> None:
    """Refuse a number that claims more than `proof` does."""
    assert proof.basin_level is not None and proof.decay_rate is not None
    basin = np.inf if fields["basin_level"] is None else fields["basin_level"]
    level = fields["level"]
    level_holds = level is None if proof.level is None else proof.level <= level * SLACK
    holds = {
        "level": level_holds,
        "basin_level": basin <= proof.basin_level * SLACK,
        "decay_rate": fields["decay_rate"] <= proof.decay_rate * SLACK,
    }
    for name, held in holds.items():
        if not held:
            raise ValueError(f"it claims the {name} {fields[name]}, but has {getattr(proof, name)}")


def _rechecked_positive(fields: dict[str, Any]) -> Claim:
    """Return the file's positive proof, if the gate confirms all of it."""
    system = _system(fields)
    if not layout_of(system).is_quadratic:
        raise ValueError("a positive proof is for quadratic terms alone")
    bound = as_claimed(checked_bound(system, fields.get("input_bound")))
    level = fields["level"]
    weights = fields["weights"]
    if (level is None) != (weights is None):
        raise ValueError("it has only one of a level and weights")
    if weights is not None:
        weights = checked_operator("weights", weights, (system.n,))
        level = float(finite("level", level))
    proof = verified(
        Claim("positive", level=level, system=system, input_bound=bound, weights=weights)
    )
    if proof.kind != "positive":
        raise ValueError(f"it claims 'positive', but is not. {proof.reason}")
    if proof.reason:
        raise ValueError(f"it claims the level {level}, but has {proof.level}")
    return proof
