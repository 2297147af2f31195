"""Numbered arrays that are runs or steps in time: MATLAB's cells and struct arrays, and groups."""

import re
from collections.abc import Callable
from dataclasses import replace

from quadkeras.io.clock import is_time_array
from quadkeras.io.formats.stored import Stored
from quadkeras.io.options import RUN, STATES, Options

# X{2}, runs(2).x or run_2/x.
_NUMBER = re.compile(r"\{(\d+)\}|\((\d+)\)|(?:^|(?<=[^\d]))_?(\d+)(?=[/.])")


def members(file: Stored, options: Options) -> list[tuple[str | None, Stored, Options]]:
    """Each run's label and its arrays, named without the number, beside those that all share."""
    found: dict[int, dict[str, str]] = {}
    for name in file.shapes:
        if match := _NUMBER.search(name):
            bare = (name[: match.start()] + name[match.end() :]).lstrip("/")
            found.setdefault(int(match[match.lastindex or 0]), {})[bare] = name
    found = dict(sorted(found.items()))
    numbered = {name for names in found.values() for name in names.values()}
    shared = {name: name for name in file.shapes if name not in numbered}
    first = next(iter(found.values()), {})
    whole: list[tuple[str | None, Stored, Options]] = [(None, file, options)]
    given = {options.time, *options.states, *options.inputs, *options.parameters}
    if not first or given & numbered or (options.states and not given & set(first)):
        return whole
    if len(found) < 2 or any(set(names) != set(first) for names in found.values()):
        return whole

    stem = re.split(r"[./]", next(iter(first)))[0]
    own = [name for name in first if is_time_array(name) or name == options.time]
    clocks = [file.size(k) for k in shared if is_time_array(k) or k == options.time]

    def each(test: Callable[[str], bool]) -> bool:
        return all(any(map(test, names.values())) for names in found.values())

    if options.run != stem:
        if own:
            steps = file.size(first[own[0]]) == 1
        else:
            timed = each(lambda name: len(found) in file.shapes[name])
            steps = len(found) in clocks and not timed
        if steps:
            stacks = {bare: [names[bare] for names in found.values()] for bare in first}
            return [(None, file.view(shared, stacks), replace(options, time_axis=0))]
        if not own and not each(lambda name: file.size(name) > 1 and not file.is_vector(name)):
            return whole  # vectors are the states of one run
        if not own and "{" not in next(iter(first.values())):
            raise ValueError(
                f"{file.describe(sorted(numbered))} could be runs or parts of one state. For runs, "
                f"set {RUN} to {stem!r}. For parts, list them with {STATES}."
            )
    options = replace(options, run=None, files=options.files * len(found))
    return [(str(k), file.view(shared | names), options) for k, names in found.items()]
