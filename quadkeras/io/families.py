"""Numbered arrays that are runs or steps in time: MATLAB's cells and struct arrays, and groups."""

import re
from dataclasses import replace

from quadkeras.io.clock import is_time_array
from quadkeras.io.formats.stored import Stored
from quadkeras.io.options import RUN, STATES, Options

# X{2}, runs(2).x or run_2/x.
_NUMBER = re.compile(r"\{(\d+)\}|\((\d+)\)|(?:^|(?<=[^\d]))_?(\d+)(?=[/.])")

# For each number in rising order, the full names of its arrays by their names without the number.
_Family = dict[int, dict[str, str]]


def members(file: Stored, options: Options) -> list[tuple[str | None, Stored, Options]]:
    """Split a file into runs by the numbers in its arrays' names, or stack them as steps in time.

    Returns:
        For each run, its label, its arrays and the options to read them with. The arrays are named
        without the number, and include those that have none. If the numbers do not count runs,
        there is one entry, without a label.
    """
    family = _numbered_arrays(file)
    numbered = {name for names in family.values() for name in names.values()}
    if not _is_family(family, numbered, options):
        return [(None, file, options)]
    shared = {name: name for name in file.shapes if name not in numbered}
    first = next(iter(family.values()))
    bare_name, full_name = next(iter(first.items()))
    stem = re.split(r"[./]", bare_name)[0]

    if options.run != stem:  # otherwise the user has said that they are runs
        own_times = [first[bare] for bare in first if _is_time(bare, options)]
        if _are_steps(file, family, own_times, shared, options):
            stacks = {bare: [names[bare] for names in family.values()] for bare in first}
            return [(None, file.view(shared, stacks), replace(options, time_axis=0))]
        if not own_times:
            if not all(_has_matrix(file, names) for names in family.values()):
                return [(None, file, options)]  # vectors are the states of one run
            is_cell = "{" in full_name
            if not is_cell:
                raise ValueError(
                    f"{file.describe(sorted(numbered))} could be runs or parts of one state. For "
                    f"runs, set {RUN} to {stem!r}. For parts, list them with {STATES}."
                )

    options = replace(options, run=None, files=options.files * len(family))
    return [(str(number), file.view(shared | names), options) for number, names in family.items()]


def _numbered_arrays(file: Stored) -> _Family:
    family: _Family = {}
    for name in file.shapes:
        match = _NUMBER.search(name)
        if match is None:
            continue
        number = int(match[match.lastindex or 0])
        bare = name[: match.start()] + name[match.end() :]
        names = family.setdefault(number, {})
        names[bare.lstrip("/")] = name
    return dict(sorted(family.items()))


def _is_family(family: _Family, numbered: set[str], options: Options) -> bool:
    """Whether several numbers have the same arrays, and the options do not choose otherwise."""
    if len(family) < 2:
        return False
    bare_names = set(next(iter(family.values())))
    given = {options.time, *options.states, *options.inputs, *options.parameters}
    if given & numbered:
        return False
    if options.states and not given & bare_names:
        return False
    return all(set(names) == bare_names for names in family.values())


def _is_time(name: str, options: Options) -> bool:
    return is_time_array(name) or name == options.time


def _are_steps(
    file: Stored, family: _Family, own_times: list[str], shared: dict[str, str], options: Options
) -> bool:
    """Whether the numbers count steps in time. `own_times` are the first member's time arrays."""
    if own_times:
        return file.size(own_times[0]) == 1
    count = len(family)
    time_lengths = [file.size(name) for name in shared if _is_time(name, options)]
    if count not in time_lengths:
        return False
    # If every member has an axis as long as the time, each may be a whole run.
    return not all(_has_axis(file, names, count) for names in family.values())


def _has_axis(file: Stored, names: dict[str, str], length: int) -> bool:
    return any(length in file.shapes[name] for name in names.values())


def _has_matrix(file: Stored, names: dict[str, str]) -> bool:
    return any(file.size(name) > 1 and not file.is_vector(name) for name in names.values())
