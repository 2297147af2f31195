from itertools import count

import numpy as np
import pytest

from quadkeras.algorithms.deadline import Deadline, OutOfTime
from quadkeras.algorithms.search import CandidateSearch, first_good, first_result


def outcome(candidate):
    """Each candidate is its own result, or the error that it raises."""
    if isinstance(candidate, Exception):
        raise candidate
    return candidate


def searched(candidates, **rules):
    search = CandidateSearch(outcome, None, **rules)
    search.run(candidates)
    return search


def tried(search):
    return [each.candidate for each in search.record]


def halves(new, best):
    return new <= best / 2


def test_the_least_score_wins_and_of_equals_the_first():
    assert searched([3, -1, 1, 2], score=abs).best == -1


def test_an_earlier_result_wins_within_the_tolerance_of_the_least():
    assert searched([2.0, 1.4, 1.0], score=abs, tolerance=1.5).best == 1.4


def test_results_are_ranked_by_their_present_scores():
    scores = {"a": 1, "b": 2}
    search = searched("ab", score=scores.get)
    assert search.best == "a"
    scores["b"] = 0
    assert search.best == "b"


def test_a_result_must_improve_on_the_best_and_not_on_the_last():
    search = searched([8, 5, 4, 9, 3], improves=halves)
    assert search.improvements == [8, 4]
    assert search.best == 4


@pytest.mark.parametrize("rule", [{"score": abs}, {"improves": halves}])
def test_a_start_is_kept_until_it_is_beaten(rule):
    search = searched([9], start=8, **rule)
    assert search.best == 8
    search.run([3])
    assert search.best == 3
    assert search.results == [9, 3]


def test_two_rules_for_the_best_are_refused():
    with pytest.raises(ValueError, match="Give score or improves"):
        CandidateSearch(outcome, None, score=abs, improves=halves)


def test_no_candidate_is_drawn_after_one_that_is_enough():
    candidates = count(5, -1)
    search = searched(candidates, score=abs, is_enough=lambda result: result <= 3)
    assert tried(search) == [5, 4, 3]
    assert next(candidates) == 2


def test_patience_counts_the_candidates_in_a_row_that_bring_no_gain():
    singular = np.linalg.LinAlgError()
    search = searched([5, 6, 7, 4, None, singular, 8, 1], score=abs, patience=3)
    assert tried(search) == [5, 6, 7, 4, None, singular, 8]


def test_a_further_run_has_new_patience():
    search = searched([8, 7, 6, 1], improves=halves, patience=2)
    search.run([5, 4, 3, 3, 1])
    assert tried(search) == [8, 7, 6, 5, 4, 3, 3]


def test_candidates_may_depend_on_the_results_so_far():
    def downhill():
        while True:
            yield search.best + 1

    search = CandidateSearch(outcome, None, start=0, score=lambda x: abs(x - 3), patience=1)
    search.run(downhill())
    assert tried(search) == [1, 2, 3, 4]
    assert search.best == 3


@pytest.mark.parametrize(
    "error",
    [np.linalg.LinAlgError(), OverflowError(), ValueError("array must not contain infs or NaNs")],
)
def test_a_numerical_failure_is_recorded_and_the_search_goes_on(error):
    search = searched([2, error, None, 0], score=abs)
    assert [each.result for each in search.record] == [2, None, None, 0]
    assert [each.error for each in search.record] == [None, error, None, None]
    assert search.best == 0


@pytest.mark.parametrize("error", [ValueError("a wrong shape"), KeyError("a wrong name")])
def test_a_mistake_ends_the_search(error):
    with pytest.raises(type(error), match="a wrong"):
        searched([1, error, 2])


def test_a_search_in_vain_is_one_failure_of_the_search_around_it():
    last = OverflowError()
    groups = [[np.linalg.LinAlgError(), last], [None], [7]]
    outer = CandidateSearch(lambda group: searched(group).best, None)
    outer.run(groups)
    assert outer.errors[0] is last
    assert "no candidate gave a result" in str(outer.errors[1])
    assert outer.best == 7


def test_the_deadline_ends_a_search_as_soon_as_there_is_a_model():
    deadline = Deadline(-1.0)
    search = CandidateSearch(outcome, deadline)
    deadline.has_model = lambda: bool(search.results)
    with pytest.raises(OutOfTime):
        search.run([None, 1, 2])
    assert tried(search) == [None, 1]


def test_the_first_result_passes_over_rejections_and_failures():
    assert first_result([None, OverflowError(), 0, KeyError()], outcome, None) == 0
    assert first_result([None, None], outcome, None) is None
    with pytest.raises(OverflowError):
        first_result([OverflowError(), None], outcome, None)


def test_where_all_diverge_the_first_is_good():
    assert first_good("ab", lambda _: np.inf, 1.5) == "a"
