"""A proof as a JSON file that stands alone. Nothing in a file is believed until it is checked."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from quadkeras.certificates.certificate import FORMAT_VERSION, Certificate
from quadkeras.certificates.check import check
from quadkeras.certificates.frame import Frame
from quadkeras.files import PathLike, atomic_file, check_file
from quadkeras.systems import QuadraticSystem
from quadkeras.systems.system import checked_metric, checked_operator

# Another machine rounds differently. The numbers returned are always the recomputed ones.
_SLACK = 1.001


def check_path(path: PathLike) -> None:
    """Refuse a path that `save` would refuse. Call this before long work."""
    if Path(path).suffix != ".json":
        raise ValueError(f"A proof is a JSON file, but got {path}. End the name with .json.")
    check_file(path)


def save(proof: Certificate, path: PathLike) -> None:
    if proof.kind == "none":
        raise ValueError(f"There is no proof to save. {proof.reason}")
    if (system := proof.system) is None:
        raise ValueError("This certificate has no system. Save one that certify returned.")
    check_path(path)
    operators = {name: getattr(system, name).tolist() for name in "AHB"}
    fields = proof.to_dict() | {"names": system.names} | operators
    lines = (f'"{key}": {json.dumps(value, allow_nan=False)}' for key, value in fields.items())
    with atomic_file(path) as draft:
        draft.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def load(path: PathLike) -> Certificate:
    try:
        fields = json.loads(Path(path).expanduser().read_text(encoding="utf-8"))
        if (version := fields["format_version"]) != FORMAT_VERSION:
            raise ValueError(f"its format version is {version!r}, which needs a newer quadkeras")
        with np.errstate(all="ignore"):
            return _rechecked(fields)
    except KeyError as error:
        cause = f"it lacks {error}. Write it with Certificate.save"
    except (ValueError, TypeError, OverflowError) as error:
        cause = str(error).rstrip(".")
    raise ValueError(f"{path} is not a valid proof: {cause}.")


def _rechecked(fields: dict[str, Any]) -> Certificate:
    A, H, B, Q, center, kind = (fields[key] for key in ("A", "H", "B", "Q", "center", "kind"))
    system = QuadraticSystem(A, H, B, names=fields["names"], Q=Q, center=center)
    frame = Frame(system, checked_metric(Q, system.n))
    local = kind in ("local", "local_trapping")
    proof = check(frame, checked_operator("center", center, (system.n,)), tolerant=not local)
    if proof.kind != kind or proof.basin_level is None or proof.decay_rate is None:
        raise ValueError(f"it claims {kind!r}, but {proof.reason or f'proves {proof.kind!r}'}")
    basin = np.inf if fields["basin_level"] is None else fields["basin_level"]
    level = fields["level"]
    holds = {
        "level": level is None if proof.level is None else proof.level <= level * _SLACK,
        "basin_level": basin <= proof.basin_level * _SLACK,
        "decay_rate": fields["decay_rate"] <= proof.decay_rate * _SLACK,
    }
    for name, held in holds.items():
        if not held:
            raise ValueError(f"it claims the {name} {fields[name]}, but has {getattr(proof, name)}")
    return proof
