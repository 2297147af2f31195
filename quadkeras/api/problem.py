"""What to fit: data, a stability class and a basis."""

import sys
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, partial, reduce
from operator import rshift
from typing import Any

import numpy as np

from quadkeras.api.alternatives import Arguments, alternatives
from quadkeras.api.planning import TermRequest, check_class
from quadkeras.coordinates import POD, Basis, Part
from quadkeras.coordinates.projection import Projected, project
from quadkeras.coordinates.resting import fit_at_rest
from quadkeras.data import Trajectories
from quadkeras.data.drives import ranges
from quadkeras.data.gaps import interpolated
from quadkeras.data.positive import check_signs
from quadkeras.data.streaming.passes import any_lazy
from quadkeras.data.survey import check_unmasked, loaded, surveying
from quadkeras.fitting.forms.plan import Plan
from quadkeras.fitting.forms.term_layouts import higher_terms
from quadkeras.fitting.likelihood.levels import KINDS
from quadkeras.fitting.settings import Settings
from quadkeras.systems.constraints import PREFERENCE, UNFORCED
from quadkeras.systems.layout import Layout
from quadkeras.systems.naming import TIME, all_names, default_names, term_mask, term_name
from quadkeras.systems.terms import term_count
from quadkeras.utils.arguments import one_of, whole
from quadkeras.utils.typing import Array

STABILITIES = ("auto", "bounded", *PREFERENCE, "marginal", "positive", "lossless")
# A fit holds a few square matrices with a side of term_count(n): 0.4 GB each at this size.
MAX_STATES = 120
# Selecting terms takes dense solves on all n (n + 1) (n + 2) / 2 coefficients at once.
MAX_SPARSE_STATES = 14
# "auto" tries up to this many hidden states.
_MOST_HIDDEN = 6
# With hidden states, the data need this many samples for each term of an equation.
_SAMPLES_A_TERM = 2


@dataclass(frozen=True, eq=False)
class Problem:
    """A fitting problem. It is checked when made, before any long work.

    Example:
        >>> problem = Problem(data, stability="trapping", basis=POD(20))

    Args:
        data: the training runs.
        stability: `"global"`, `"conserved"`, `"trapping"`, `"local"`, `"none"`, or `"auto"`: the
            first of these whose held-out error is within 1.5 times the best one's. Also
            `"marginal"`, which `"auto"` does not try, and `"lossless"`: a lossless `H` with a free
            `A`, which suits turbulence but proves nothing alone. `"bounded"` is `"auto"` with that
            class too, and with a guard round a winner whose proof does not hold for every start.
            `"positive"` keeps states that start at or above 0 there, and bounds a weighted sum of
            them where the data allow.
        basis: the coordinates to learn in: `Shift`, `Lift` and `POD`, alone or chained with `>>`.
            Without one, the model is in the data's states.
        sparse: find the few terms that the data support, with standard errors.
        require: terms that a sparse model must have, written like `"y': x z"`. A dictionary
            fixes their coefficients, as in `{"x': v": 1.0}`, and needs no `sparse`.
        forbid: terms that it must not have. One with no equation, like `"1"`, means all equations.
        bilinear: with inputs, also fit the terms `u x`.
        hidden: how many states the system has beyond those that are measured, or that the basis
            has; or `"auto"`, which may choose none. Either also fits the inputs' dead times.
        noise: `"auto"` chooses among white, relative and coloured sensor noise, random disturbances
            and a drifting load. `"white"` assumes the first.
        terms: `"quadratic"`, `"linear"`, a degree up to 5, a list such as
            `["1", "x", "x^3", "sin(x)"]` in the states, inputs and time `t`, or `"auto"`: a sparse
            model from ever wider libraries, for as long as the data pay for them. With `hidden`
            and inputs, `"auto"` tries static curves and saturating products instead.
        equations: what you know, such as `"y' = v; v' = g*u - b*v + ..."`. A state without a column
            is hidden, `column = formula` says what a sensor reads, any other name is a constant to
            fit, and `...` stands for those of the `terms` that the data support.
        guess: for some constants a rough value, or bounds `(low, high)`; and for some hidden
            states a rough value.
    """

    data: Trajectories
    _: KW_ONLY
    stability: str = "auto"
    basis: Part | None = None
    sparse: bool = False
    require: Sequence[str] | Mapping[str, float | None] = ()
    forbid: Sequence[str] = ()
    bilinear: bool = False
    hidden: int | str = 0
    noise: str = "auto"
    terms: str | int | Sequence[str] = "quadratic"
    equations: str | None = None
    guess: Mapping[str, float | tuple[float | None, float | None]] | None = None
    _basis: Basis | None = field(init=False, repr=False, default=None)
    # The data to fit: for a basis that mixes the states, with short gaps filled; else loaded.
    _data: Trajectories = field(init=False, repr=False)
    _kept: list[Projected] | None = field(init=False, repr=False, default=None)
    # What is to be fitted, unless that is just the terms of `_layout`.
    _plan: Plan | None = field(init=False, repr=False, default=None)
    # For `auto`, the problems to try in turn, each with its arguments.
    _alternatives: Sequence[tuple[Arguments, "Problem"]] = field(init=False, repr=False, default=())

    @classmethod
    def auto(cls, data: Trajectories, **options: Any) -> "Problem":
        """A problem whose basis, hidden states, terms, noise and class `solve` chooses.

        It serves a rig, a field and a clean system alike, and ends with a proof for every start.
        The solution says what was chosen, and the call that repeats it.

        Example:
            >>> solution = solve(Problem.auto(data))

        Args:
            data: the training runs.
            options: any of `Problem`'s. Each overrides the choice.
        """
        found = alternatives(data, options, cls)
        problem = copy(found[0][1])
        object.__setattr__(problem, "_alternatives", found)
        return problem

    def __post_init__(self) -> None:
        if not isinstance(self.data, Trajectories):
            raise TypeError(
                f"The data are a {type(self.data).__name__}. Wrap arrays in "
                "quadkeras.Trajectories(states, times), or open files with quadkeras.read."
            )
        if self.stability not in STABILITIES:  # it may be a class of the user's own
            one_of("stability", self.stability, dict.fromkeys([*STABILITIES, *_layer_classes()]))
        one_of("noise", self.noise, ("auto", "white"))
        self._request.check_company(self.basis is not None, self.hidden)
        object.__setattr__(self, "_data", self.data)
        if self._is_positive and (self.basis is not None or self.hidden):
            what = "hidden" if self.basis is None else "the basis"
            raise ValueError(
                "A positive model keeps the signs of your own states, but a basis or hidden states "
                f'have coordinates of either sign. Leave out {what}, or use stability="bounded".'
            )
        self._fit_basis()
        if self._is_positive:
            check_signs(self._data)
        self._check_drives()
        self._check_hidden()
        if self._request.degree is None:
            names = all_names(self._names, self._layout, self._drive_names)
            plan = self._request.plan(self._layout, names, self.stability)
            object.__setattr__(self, "_plan", plan)
        else:
            self._check_terms()

    @cached_property
    def _request(self) -> TermRequest:
        # With hidden states, further terms compete only after the quadratic search.
        return TermRequest(
            "quadratic" if self._is_of_rig else self.terms,
            self.equations,
            self.guess,
            self.require,
            self.forbid,
            self.sparse,
        )

    @property
    def _chooses_rank(self) -> bool:
        """Whether the basis is only the largest that `solve` may choose."""
        last = None if self.basis is None else self.basis._parts()[-1]
        return isinstance(last, POD) and last.rank == "auto"

    @property
    def _fewest_modes(self) -> int:
        """The least rank of the basis's POD, in which each block of states needs a vector."""
        assert self.basis is not None
        last = self.basis._parts()[-1]
        assert isinstance(last, POD)
        return len(last._state_block_sizes(self.data.n_states))

    def _with_rank(self, rank: int) -> "Problem":
        """Return the same problem, with a number in place of its POD's `"auto"`."""
        assert self.basis is not None
        *others, last = self.basis._parts()
        assert isinstance(last, POD)
        return replace(self, basis=reduce(rshift, [*others, replace(last, rank=rank)]))

    @property
    def _is_of_rig(self) -> bool:
        """Whether all of a rig's kinds of model compete."""
        return bool(self.hidden) and isinstance(self.terms, str) and self.terms == "auto"

    @property
    def _stability(self) -> str:
        """The class to fit. A bounded model is chosen as by "auto", and guarded afterwards."""
        return "auto" if self.stability == "bounded" else self.stability

    @property
    def _noise_kinds(self) -> Sequence[str]:
        """The kinds of noise that may be added to white noise."""
        return tuple(KINDS) if self.noise == "auto" else ()

    @property
    def _seen_marks(self) -> Array | None:
        """For an update, the `run_marks` of the runs that its start has been fitted to."""
        return None

    @property
    def _is_forced(self) -> bool | None:
        """Whether the model is a linear inverse one, or None if the data are to decide."""
        return None

    @property
    def _is_positive(self) -> bool:
        """Whether the class keeps the states at or above 0."""
        own = _layer_classes().get(self.stability)
        return bool(own.constraints.positive) if own else self.stability == "positive"

    @property
    def _names(self) -> tuple[str, ...] | None:
        """The names of the system's states."""
        return self.data.names if self._basis is None else self._basis.names

    def _layout_of(self, n: int) -> Layout:
        """Return the terms of a system of `n` states, which may include hidden ones."""
        return replace(self._layout, n=n)

    def _names_of(self, n: int) -> tuple[str, ...] | None:
        """Return the names of a system of `n` states, with the hidden ones last."""
        if self.equations is not None and self._plan is not None:
            return self._plan.equations.variables.states
        names = self._names
        if names is None or n == self._n:
            return names
        taken = (*names, *(self._drive_names or ()))
        return (*names, *default_names("h", n - self._n, taken))

    @property
    def _hidden_range(self) -> tuple[int, int]:
        """The fewest and the most hidden states to try."""
        if self.hidden != "auto":
            return int(self.hidden), int(self.hidden)
        possible = [count for count in range(1, _MOST_HIDDEN + 1) if not self._too_many(count)]
        return 0, max(possible, default=0)

    def _too_many(self, hidden: int) -> str | None:
        """Return why so many hidden states cannot be fitted, or None if they can."""
        layout = self._layout_of(self._n + hidden)
        if not Settings.of(layout).second_order:
            return "more than can be estimated, which is 14 without inputs or parameters"
        samples = sum(map(len, self.data.times))
        needed = _SAMPLES_A_TERM * layout.size
        # A long run is needed too, since its past is all that tells the hidden states.
        run = 5 * (layout.n + 1)
        if samples < needed or max(map(len, self.data.times)) < run:
            return f"too many for {samples} samples: they need {needed}, with {run} in one run"
        return None

    def _check_hidden(self) -> None:
        if isinstance(self.hidden, str) and self.hidden != "auto":
            raise ValueError(f'hidden is {self.hidden!r}. Give a number of states, or "auto".')
        if self.hidden != "auto":
            whole("hidden", self.hidden, 0)
        if self.hidden and self.sparse:
            raise ValueError(
                "Hidden states' coordinates mean nothing, so there are no terms to find. "
                "Leave out sparse=True, or hidden."
            )
        if not self.hidden or self.hidden == "auto":
            return
        reason = self._too_many(int(self.hidden))
        if reason:
            raise ValueError(
                f"hidden={self.hidden} makes {self._n + int(self.hidden)} states, {reason}. "
                'Choose fewer, or hidden="auto".'
            )

    @property
    def _n(self) -> int:
        """The number of the system's states, without any hidden ones."""
        return self.data.n_states if self._basis is None else self._basis.n

    @property
    def _terms(self) -> tuple[Array, Array]:
        """The masks of the allowed and of the required coefficients."""
        naming = self._names, self._n, self._layout, self._drive_names
        return ~term_mask(self.forbid, *naming), term_mask(self.require, *naming)

    def _term_name(self, index: int) -> str:
        return term_name(index, self._names, self._n, self._layout, self._drive_names)

    @cached_property
    def _layout(self) -> Layout:
        """The terms, with the ranges of the inputs and parameters in the data."""
        layout = self._quadratic_layout
        if self._request.mentions_time(all_names(self._names, layout, self._column_drive_names)):
            times = np.concatenate([each[[0, -1]] for each in self.data.times])
            span = (float(times.min()), float(times.max()))
            return replace(layout, inputs=(*layout.inputs, span), timed=True)
        return replace(layout, extra_terms=higher_terms(layout, self._request.degree or 2))

    @cached_property
    def _quadratic_layout(self) -> Layout:
        return Layout(self._n, *ranges(self.data), self.bilinear)

    @property
    def _kind_of_terms(self) -> str:
        """A word for the models of `_layout`."""
        return "quadratic" if self._layout.is_quadratic else "polynomial"

    @property
    def _drive_names(self) -> tuple[str, ...] | None:
        """The names of the inputs, any time, and the parameters, if there are any."""
        names = list(self._column_drive_names)
        if self._layout.timed:
            names.insert(len(self._layout.inputs) - 1, TIME)
        return tuple(names) or None

    @property
    def _column_drive_names(self) -> tuple[str, ...]:
        data = self.data
        layout = self._quadratic_layout
        inputs = data.input_names or default_names("u", len(layout.inputs), self._names)
        parameters = data.parameter_names or default_names("p", len(layout.parameters), self._names)
        return (*inputs, *parameters)

    def _projected(self) -> list[Projected] | None:
        """Return the runs in the basis, if there is one. Those read from a file are kept."""
        if self._kept is not None or self._basis is None:
            return self._kept
        found = project(self._basis, self._data.states, self._data.derivatives)
        if any_lazy(self._data.states):
            object.__setattr__(self, "_kept", found)
        return found

    def _check_drives(self) -> None:
        layout = self._layout
        if self.bilinear and not self.data.inputs:
            raise ValueError("bilinear=True needs inputs. Give them as Trajectories(..., inputs=).")
        if layout.inputs and self.stability in UNFORCED:
            raise ValueError(
                f"An input feeds energy in, so no {self.stability} model has one. "
                'Use stability="global" or "trapping", which bound the state for bounded inputs.'
            )
        if layout.size > term_count(MAX_STATES):
            raise ValueError(
                f"Each equation would have {layout.size:,} terms, and the limit is "
                f"{term_count(MAX_STATES):,}. Use fewer parameters, or a lower rank."
            )

    def _check_terms(self) -> None:
        layout = self._layout
        check_class(self.stability, layout, np.ones((1, layout.size), bool))
        if not self.sparse:
            if self.require or self.forbid:
                raise ValueError(
                    "require and forbid choose a sparse model's terms. Add sparse=True."
                )
            return
        most = MAX_SPARSE_STATES * term_count(MAX_SPARSE_STATES)
        count = self._n * self._layout.size
        if count > most:
            raise ValueError(
                f"A sparse fit takes at most {most} candidate terms ({MAX_SPARSE_STATES} states), "
                f"but there are {count}. Choose fewer states, reduce them with a basis, or fit a "
                "dense model."
            )
        allowed, required = self._terms
        both = (required & ~allowed).ravel()
        if both.any():
            term = self._term_name(int(both.argmax()))
            raise ValueError(f'The term "{term}" is both required and forbidden. Drop one of them.')
        if not allowed.any():
            raise ValueError("Every term is forbidden, which leaves nothing to fit.")

    def _fit_basis(self) -> None:
        """Set `_basis` and `_data`, and refuse a system of too many states."""
        if self.basis is None:
            _check_unreduced(self.data, self.data.n_states, self._is_positive)
            object.__setattr__(self, "_data", loaded(self.data))
            check_unmasked(self._data.states)
            return
        if not isinstance(self.basis, Part):
            raise TypeError(f"The basis is {self.basis!r}. Give one such as POD(20), or None.")
        last = self.basis._parts()[-1]
        if isinstance(last, POD):
            _check_rank(last._rank or 0)
            if last.rank == "auto" and (self.sparse or self.hidden or self._request.degree != 2):
                raise ValueError(
                    'POD("auto") chooses the rank of a dense quadratic model without hidden '
                    "states. Give a rank, such as POD(6)."
                )
            data, basis = surveying(self.data, partial(_reduced, self.basis))
            _check_rank(basis.n)
        else:
            basis = self.basis.fit(self.data)
            _check_unreduced(self.data, basis.n)
            data = loaded(self.data)
            if data is not self.data:
                self.basis.fit(data)  # only now are the values seen
        object.__setattr__(self, "_data", data)
        object.__setattr__(self, "_basis", basis)


def _layer_classes() -> dict[str, Any]:
    """Return the classes of the layers if those are loaded, as they are once a user adds one."""
    return getattr(sys.modules.get("quadkeras.layers"), "CLASSES", {})


def _reduced(part: Part, data: Trajectories) -> tuple[Trajectories, Basis]:
    """Return the data with short gaps filled, and their basis."""
    filled = interpolated(data)
    return filled, fit_at_rest(part, filled)


def _check_unreduced(data: Trajectories, n: int, positive: bool = False) -> None:
    samples = sum(map(len, data.times))
    states = f"{n} states (with the lifted ones)" if n > data.n_states else f"{n} states"
    advice = "Reduce the states with basis=POD(20), or --rank 20 in the command."
    # A reaction may have more species than samples, and its signs then narrow the fit.
    too_few = min(n, max(3, n // 2)) if positive else n
    if samples <= too_few:
        raise ValueError(
            f"The data have {states} but only {samples} samples, too few for any model. "
            f"If the array is transposed, put time down the rows (`.T`). Otherwise: {advice}"
        )
    if n > MAX_STATES:
        raise ValueError(
            f"{states} are too many to fit unreduced: the model would have "
            f"{n * term_count(n):,} coefficients, and the limit is {MAX_STATES} states. {advice}"
        )


def _check_rank(rank: int) -> None:
    if rank > MAX_STATES:
        raise ValueError(
            f"A rank of {rank} is above the limit of {MAX_STATES}. Choose a lower rank or energy."
        )
