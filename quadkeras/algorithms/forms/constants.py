"""Fitting a form's constants: from several starts on short windows, then on ever longer ones."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice

import numpy as np

from quadkeras.algorithms.deadline import Deadline
from quadkeras.algorithms.search import CandidateSearch
from quadkeras.fitting.forms.attempt import Attempt
from quadkeras.fitting.forms.form import Form
from quadkeras.fitting.forms.guessing import Guess
from quadkeras.fitting.forms.least_squares import fitted, with_best_starts
from quadkeras.fitting.forms.linearised import Linearised
from quadkeras.fitting.forms.record import Record

# The shortest windows last this much of the record's unit of time, which is a sixth of an
# oscillation. They have at least this many measurements for each state.
_SHORTEST = 1.0
_MEASUREMENTS_A_STATE = 4
# Each window is this many times as long as the one before.
_LONGER = 3
# The most starts, and how many must end at the best misfit, within a factor, to confirm it.
_MOST_STARTS = 24
_CONFIRMATIONS = 3
_SAME_MISFIT = 1.03
# A model that errs by more than this share of the motion has lost track.
_LOST = 0.5
# Windows that magnify errors this much are as long as is of use.
_MOST_GROWTH = 300.0
# From this growth on, they are given up if they raise the misfit by this factor: the data then have
# more in them than the equations, and a long window would fit that in place of the dynamics.
_SENSITIVE = 30.0
_WORSE = 1.2


def window_lengths(form: Form, record: Record) -> list[int]:
    """Return the lengths of the windows to fit, in samples. The last is that of whole runs."""
    measurements_a_sample = record.counts.sum() / len(record.rows)
    least = max(_MEASUREMENTS_A_STATE * form.n / measurements_a_sample, _MEASUREMENTS_A_STATE)
    lengths = [int(max(_SHORTEST * record.samples_in_unit_time, np.ceil(least)))]
    while lengths[-1] * 1.5 < record.longest_run:
        lengths.append(_LONGER * lengths[-1])
    return [*lengths[:-1], record.longest_run]


def best_start(
    form: Form,
    record: Record,
    guesses: Iterable[Guess],
    lengths: list[int],
    deadline: Deadline,
    note: Callable[[Attempt], None],
) -> Attempt:
    """Fit roughly from one guess after another, and return the best.

    That ends when a fit leaves only white noise, or when several have found the same best minimum.

    Args:
        form: what to fit.
        record: the data, or some of them.
        guesses: where to start.
        lengths: of the windows that each fit goes through. Fits are compared at the last.
        deadline: the time limit.
        note: is told of the best fit so far.
    """

    def evaluate(numbered: tuple[int, Guess]) -> Attempt:
        number, (values, states) = numbered
        # On short windows, free hidden states can hide a poor model. So some starts skip those.
        own_lengths = lengths[-1:] if number % 4 == 3 else lengths
        attempt = Attempt.along(form, record, values, own_lengths[0], states)
        for length in own_lengths:
            attempt = fitted(attempt.in_windows(length), is_rough=True)
            if len(form.sensors) < form.n:
                attempt = fitted(with_best_starts(attempt), is_rough=True)
        return attempt

    def is_enough(_: Attempt) -> bool:
        best = search.best
        note(best)
        confirming = sum(each.misfit < _SAME_MISFIT * best.misfit for each in search.results)
        is_confirmed = confirming >= _CONFIRMATIONS and best.misfit < _LOST
        return best.memory == 1 or is_confirmed

    search: CandidateSearch[tuple[int, Guess], Attempt] = CandidateSearch(
        evaluate, deadline, score=lambda attempt: attempt.misfit, is_enough=is_enough
    )
    search.run(enumerate(islice(guesses, _MOST_STARTS if form.constants else 1)))
    return search.best


def lengthened(attempt: Attempt, lengths: list[int]) -> Iterator[Attempt]:
    """Yield the fits on each of the longer windows, for as long as the model can follow those."""
    for length in lengths:
        if length <= attempt.length:
            continue
        if is_long_enough(attempt):
            return
        longer = fitted(attempt.in_windows(length))
        is_worse = longer.misfit > _WORSE * attempt.misfit
        if is_worse and (longer.misfit > _LOST or Linearised(longer).growth > _SENSITIVE):
            return
        attempt = longer
        yield attempt


def is_long_enough(attempt: Attempt) -> bool:
    """Say whether the next longer windows would magnify errors too much, as those of chaos do."""
    growth = Linearised(attempt).growth
    if growth**_LONGER <= _MOST_GROWTH:
        return False
    # Growth that is not exponential, as of a phase or an integral, is far slower than that.
    shorter = Linearised(attempt.in_windows(max(attempt.length // _LONGER, 2))).growth
    return bool(growth * (growth / shorter) ** 2 > _MOST_GROWTH**1.5)
