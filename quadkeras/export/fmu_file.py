"""A model as a Functional Mock-up Unit of FMI 2.0, which wraps its C code."""

import hashlib
import os
import shlex
import shutil
import subprocess
import sys
import warnings
from dataclasses import dataclass
from functools import cached_property
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from zipfile import ZIP_DEFLATED, ZipFile, ZipInfo

import numpy as np

from quadkeras.export.c_code import CCode
from quadkeras.export.c_text import printable
from quadkeras.export.formats import FMU_DESCRIPTION
from quadkeras.systems.naming import default_names
from quadkeras.utils.typing import Array

# For each system, the stem of the folder of its binaries, and their suffix.
_PLATFORMS = {"linux": ("linux", ".so"), "darwin": ("darwin", ".dylib"), "win32": ("win", ".dll")}
_FLAGS = ("-std=c99", "-O2", "-shared", "-fPIC", "-DQUADKERAS_OWN_FMI_TYPES")
_NO_BINARY = (
    "The FMU holds only its sources, since {}. A tool that imports it must compile them. For a "
    "binary, install a C compiler or name one in the environment variable CC, and export again."
)


class Variable(NamedTuple):
    """One of the model description's, with the attributes of its two elements."""

    name: str
    kind: dict[str, str]
    real: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Unit:
    """What the FMU's templates know, beside the `code`.

    Its variables are the inputs, the parameters, the states, their rates and the outputs. A value
    reference counts them from 0, and an index from 1.
    """

    code: CCode

    @property
    def inputs(self) -> list[str]:
        """The names of the inputs that the importer sets, which the time is not."""
        names = self.code.names["input"]
        return names[:-1] if self.code.model.layout.timed else names

    @cached_property
    def starts(self) -> Array:
        """The first values of the inputs, the parameters and the states: typical ones."""
        model = self.code.model
        ranges = [*model.layout.inputs[: len(self.inputs)], *model.layout.parameters]
        return np.append(np.reshape(ranges, (-1, 2)).mean(axis=1), model.observation.mean)

    @cached_property
    def variables(self) -> list[Variable]:
        """All of them, in their order."""
        model = self.code.model
        parameters = self.code.names["parameter"]
        outputs = self.code.names["output"]
        states = default_names("z", model.layout.n, [*self.inputs, *parameters, *outputs])
        kinds = [{"causality": "input"}] * len(self.inputs)
        kinds += [{"causality": "parameter", "variability": "tunable"}] * len(parameters)
        kinds += [{"initial": "exact"}] * len(states)
        settable = zip([*self.inputs, *parameters, *states], kinds, self.starts, strict=True)

        found = [Variable(name, kind, {"start": start}) for name, kind, start in settable]
        for name, index in zip(states, self._state_indices, strict=True):
            found.append(Variable(f"der({name})", {}, {"derivative": index}))
        found += [Variable(name, {"causality": "output"}, {}) for name in outputs]
        return _with_distinct_names(found)

    @property
    def rate_indices(self) -> list[int]:
        """Those of the states' rates."""
        return [index + len(self._state_indices) for index in self._state_indices]

    @property
    def output_indices(self) -> list[int]:
        """Those of the outputs."""
        return list(range(self.rate_indices[-1] + 1, len(self.variables) + 1))

    @cached_property
    def output_dependencies(self) -> list[int]:
        """The indices of what the outputs depend on at once. Other inputs may close a loop."""
        observation = self.code.model.observation
        at_once = np.flatnonzero(observation.delay[: len(self.inputs)] == 0) + 1
        return [*(at_once.tolist() if observation.takes_inputs else ()), *self._state_indices]

    @cached_property
    def sources(self) -> dict[str, str]:
        """The model's own C files, by their names."""
        return {name: self.code.render(name, header="model.h") for name in ("model.h", "model.c")}

    @cached_property
    def guid(self) -> str:
        """A digest of the model, by which its binary knows its description."""
        return hashlib.sha256("".join(self.sources.values()).encode()).hexdigest()[:32]

    @property
    def _state_indices(self) -> list[int]:
        last = len(self.starts)
        return list(range(last - self.code.model.layout.n + 1, last + 1))


def fmu_bytes(code: CCode) -> bytes:
    """Return the FMU, with a binary for this machine if that has a compiler."""
    unit = Unit(code)
    wrapper = {name: code.render(name, fmu=unit) for name in ("fmu.c", "fmi_types.h")}
    sources = unit.sources | wrapper
    members = {FMU_DESCRIPTION: code.render(FMU_DESCRIPTION, fmu=unit).encode()}
    members |= {f"sources/{name}": text.encode() for name, text in sources.items()}
    members |= _binary(sources, code.name)

    content = BytesIO()
    with ZipFile(content, "w") as archive:
        for name, member in members.items():
            # Without a date, the same model gives the same file.
            archive.writestr(ZipInfo(name), member, ZIP_DEFLATED)
    return content.getvalue()


def _binary(sources: dict[str, str], name: str) -> dict[str, bytes]:
    """Return the shared library under its path in the FMU, or warn and return nothing."""
    compiler = shlex.split(os.environ.get("CC") or "cc")
    if sys.platform not in _PLATFORMS or not shutil.which(compiler[0]):
        warnings.warn(_NO_BINARY.format(f"there is no compiler {compiler[0]}"), stacklevel=5)
        return {}
    system, suffix = _PLATFORMS[sys.platform]
    bits = 64 if sys.maxsize > 2**32 else 32
    with TemporaryDirectory() as folder:
        for file, text in sources.items():
            Path(folder, file).write_text(text, "utf-8")
        command = [*compiler, *_FLAGS, "fmu.c", "-o", f"library{suffix}", "-lm"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        if done.returncode:
            cause = f"{compiler[0]} failed ({done.stderr.strip()[-300:]})"
            warnings.warn(_NO_BINARY.format(cause), stacklevel=5)
            return {}
        library = Path(folder, f"library{suffix}").read_bytes()
    return {f"binaries/{system}{bits}/{name}{suffix}": library}


def _with_distinct_names(variables: list[Variable]) -> list[Variable]:
    """Spell out what XML cannot hold, and add underscores to a name that is taken.

    `time` counts as taken, since importers give that name to their own clock.
    """
    found: dict[str, Variable] = {}
    for variable in variables:
        name = printable(variable.name)
        while name in found or name == "time":
            name += "_"
        found[name] = variable._replace(name=name)
    return list(found.values())
