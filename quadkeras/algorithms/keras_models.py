"""The Keras models of one `solve`: those that it trains, one of which it returns.

Algorithms work on systems in scaled units. Each model here is a `QuadraticModel` in the user's
units, with the problem's basis and names. A `ModelLink` carries systems to its weights and back.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from quadkeras.algorithms.estimator.kernels import accurate_step
from quadkeras.coordinates import Basis
from quadkeras.fitting.embedding import embedded, first_states
from quadkeras.fitting.frame import bounded, is_bounded
from quadkeras.fitting.projection import project
from quadkeras.fitting.runs import Runs, some_states, typical_step
from quadkeras.fitting.scaling import Scaling
from quadkeras.fitting.training import TrainingData
from quadkeras.layers import Decoder, Driven, Encoder, Operators, Unconstrained
from quadkeras.models import QuadraticModel
from quadkeras.models.model import needs_decoder
from quadkeras.models.options import checked_hint
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.driven import System, layout_of, midway, system_from
from quadkeras.systems.filtering import likeliest
from quadkeras.systems.layout import Layout
from quadkeras.systems.observation import Observation
from quadkeras.systems.transform import transform
from quadkeras.utils.typing import Array

# Layers that no model uses any more, by class, layout and seed. Making a layer takes as long as
# several Gauss–Newton steps of a small system, so the next `solve` takes these.
_SPARE_LAYERS: dict[tuple[type[Operators], Layout, int], Operators] = {}
_MOST_SPARE_LAYERS = 16


def new_layer(kind: type[Operators], layout: Layout, **options: Any) -> Operators:
    """Return a layer of the class `kind`, with the inputs and parameters of `layout`."""
    if not layout.is_plain:
        return Driven(kind.stability, layout, **options)
    # A user's own class is promised a number of states.
    return kind(layout.n if layout.is_quadratic else layout, **options)


def substeps_for(system: System, runs: Runs, observation: Observation | None) -> int:
    """Return the RK4 steps that a scaled `system` needs between two samples of `runs`."""
    states = some_states(runs)
    if observation is not None:
        states = likeliest(observation, states)
    return int(np.ceil(typical_step(runs) / accurate_step(system, states, 1e-2)))


@dataclass(eq=False)
class KerasModels:
    """Makes the models of one problem, and keeps the latest of each class and size.

    Attributes:
        scaling: from the system's own units to the scaled ones.
        layout: of the measured states, with the inputs and parameters in the user's units.
        names_of: gives the names of a system's states from their number.
        options: further arguments of `QuadraticModel`, which all the models share.
        is_watched: whether the user's callbacks see the models. Weights are then written at every
            step, and no layer is shared with another `solve`.
    """

    scaling: Scaling
    layout: Layout
    basis: Basis | None
    names_of: Callable[[int], Sequence[str] | None]
    options: dict[str, Any]
    seed: int
    is_watched: bool
    # By the layer's class, the number of states, and whether the observation needs a decoder.
    _latest: dict[tuple[type[Operators], int, bool], QuadraticModel] = field(default_factory=dict)
    _encoder: Encoder | None = None
    _decoder: Decoder | None = None

    def model_round(self, kind: type[Operators], layer: Operators) -> QuadraticModel:
        """Return a new model round a `layer` of the class `kind`, for gradient steps to train."""
        model = self._new_model(layer, None)
        self._latest[kind, layer.n, False] = model
        return model

    def link(
        self,
        kind: type[Operators],
        constraints: Constraints,
        training: TrainingData,
        start: System,
        observation: Observation | None,
    ) -> "ModelLink":
        """Return a link to the model that will hold the iterates of one fit.

        Args:
            kind: the class that is fitted, which has these `constraints`.
            training: the data of the fit, which may be of fewer modes than the basis has.
            start: the first iterate, in scaled units.
            observation: how its states show in the data, in scaled units, if some are hidden.
        """
        layer_kind = kind
        if self.scaling.unmix is not None and start.Q is not None:
            # Whitened states allow a Q that, in the user's states, no class's layer can hold.
            Q = self.scaling.unmix @ start.Q @ self.scaling.unmix
            if not is_bounded(Q):
                layer_kind = Unconstrained
        n = max(start.n, self.layout.n)
        key = (layer_kind, n, needs_decoder(observation))
        model = self._latest.get(key)
        if model is None or not _is_reusable(model):
            layer = self._any_layer(layer_kind, replace(layout_of(start), n=n))
            model = self._new_model(layer, self.in_user_units(observation))
            self._latest[key] = model
        elif getattr(model, "optimizer", None) is not None:
            model._forget_training()
        model.stability = kind.stability
        return ModelLink(model, self, constraints, training, start.n, layer_kind is not kind)

    def finished(
        self,
        kind: type[Operators],
        layer: Operators,
        basis: Basis | None,
        observation: Observation,
        **options: Any,
    ) -> QuadraticModel:
        """Return the model for `solve` to return, which has the weights of `layer`.

        It is the very model that was trained, if one of those has the same layers.

        Args:
            kind: the class of `layer`.
            basis: the problem's, or that with a quadratic decoder.
            observation: in the user's units.
            options: the model's `substeps`, `hint` and `stability`.
        """
        model = self._latest.pop((kind, layer.n, needs_decoder(observation)), None)
        if basis is not self.basis:
            self.release()  # the linear basis's layers are of no more use
            return self._new_model(layer, observation, basis=basis, **options)
        if self.is_watched:
            self._restore_basis()
        if model is not None:
            model._defer_write(None)
        if model is None or _form(model.operators) != _form(layer):
            return self._new_model(layer, observation, **options)
        model._forget_training()
        model.operators.set_weights(layer.get_weights())
        model.operators._prunes = layer._prunes
        model._set_observation(observation)
        model._hint = checked_hint(options["hint"], layer.n)
        model.substeps = options["substeps"]
        model.stability = options["stability"]
        self._keep_spare(kind, layer)
        return model

    def release(self) -> None:
        """Let go of the models that will not be returned."""
        for (kind, _, _), model in self._latest.items():
            model._defer_write(None)
            if _is_reusable(model):
                self._keep_spare(kind, model.operators)
        self._latest.clear()
        self._encoder = None
        self._decoder = None

    def in_user_units(self, observation: Observation | None) -> Observation | None:
        """Return a scaled `observation` in the user's units."""
        return None if observation is None else self.scaling.unscaled(observation, self.layout)

    def hint_of(self, system: System) -> tuple[Array, Array] | None:
        """Return the `Q` and centre of a layer's `system` in the user's units, if it has them."""
        scaling = self.scaling.padded(system.n)
        unscaled = transform(midway(system), scaling.scale, scaling.offset)
        if unscaled.Q is None or unscaled.center is None:
            return None
        return unscaled.Q, unscaled.center

    def _new_model(
        self, layer: Operators, observation: Observation | None, **options: Any
    ) -> QuadraticModel:
        """Return a model round `layer`. `observation` is in the user's units."""
        scaling = self.scaling.padded(layer.n)
        shares_decoder = not needs_decoder(observation)
        model = QuadraticModel(
            layer,
            scale=scaling.scale,
            offset=scaling.offset,
            time_scale=scaling.time,
            layout=layer.layout.with_ranges(self.layout.inputs, self.layout.parameters),
            names=self.names_of(layer.n),
            observation=observation,
            seed=self.seed,
            _basis_layers=(self._encoder, self._decoder if shares_decoder else None),
            **{"basis": self.basis, **self.options, **options},
        )
        if "basis" not in options:
            self._encoder = model.encoder
            if shares_decoder and isinstance(model.decoder, Decoder):
                self._decoder = model.decoder
        return model

    def _restore_basis(self) -> None:
        """Undo any change that a callback has made to the basis, on which the data are fitted."""
        if self._encoder is None or self.basis is None:
            return
        weights = Encoder(self.basis).get_weights()
        self._encoder.set_weights(weights)
        if self._decoder is not None:
            self._decoder.set_weights(weights)

    def _any_layer(self, kind: type[Operators], layout: Layout) -> Operators:
        """Return a layer whose weights do not matter."""
        spare = None if self.is_watched else _SPARE_LAYERS.pop((kind, layout, self.seed), None)
        return spare or new_layer(kind, layout, seed=self.seed)

    def _keep_spare(self, kind: type[Operators], layer: Operators) -> None:
        """Keep `layer` for a later `solve`, unless a callback may still hold it."""
        if self.is_watched or layer._prunes:
            return
        if len(_SPARE_LAYERS) >= _MOST_SPARE_LAYERS:
            _SPARE_LAYERS.clear()
        _SPARE_LAYERS[kind, layer.layout, self.seed] = layer


@dataclass(eq=False)
class ModelLink:
    """Carries the iterates of one fit to the weights of a model, and changed weights back.

    The iterates themselves never pass through the layer, whose margin and rounding would alter
    them. So a fit takes the same steps whether or not anybody watches it.

    Attributes:
        constraints: those of the class that is fitted.
        n: the iterates' states. If the model has more, those are modes that the fit leaves out.
        is_plain: whether the model has an unconstrained layer in place of the class's.
    """

    model: QuadraticModel
    models: KerasModels
    constraints: Constraints
    training: TrainingData
    n: int
    is_plain: bool
    # The weights that have been written so far, each with the note that `show` was given.
    _written: list[tuple[list[Array], Any]] = field(default_factory=list)

    def show(
        self, system: System, observation: Observation | None = None, note: Any = None
    ) -> None:
        """Make the model hold a scaled `system` and `observation`.

        `earlier_note` returns `note` if these weights are ever restored.
        """
        self.model._defer_write(partial(self._write, system, observation, note))
        if self.models.is_watched:  # a callback may hold the layers themselves
            self.model._write_deferred()

    def has_changed(self) -> bool:
        """Whether somebody else has set the weights since the last `show`."""
        if self.model._deferred_write is not None:  # nobody has so much as read them
            return False
        latest, _ = self._written[-1]
        return not _are_equal(self.model.operators.get_weights(), latest)

    def earlier_note(self) -> Any:
        """Return the note of the last `show` that wrote the present weights, or None."""
        present = self.model.operators.get_weights()
        for weights, note in reversed(self._written):
            if _are_equal(weights, present):
                return note
        return None

    def read(self) -> System:
        """Return the scaled system of the class that the present weights stand for."""
        layer = self.model.operators
        if not layer.mask.numpy().all():
            raise ValueError(
                "A callback has pruned the model, but this fit cannot keep terms at 0. "
                "Use Problem(data, sparse=True), or Adam(threshold=...)."
            )
        system = layer.system()
        if self.models.scaling.unmix is not None:
            system = transform(system, self.models.scaling.unmix)
        has_more_modes = system.n > self.n
        if has_more_modes:
            system = first_states(system, self.n)
        if has_more_modes or self.is_plain:
            gram = self.training.regression.with_ridge(1e-8).gram
            system = project(system, self.constraints, gram)
        return system

    def _write(self, system: System, observation: Observation | None, note: Any) -> None:
        model = self.model
        layer = model.operators
        scaling = self.models.scaling
        if not self._written:
            model.substeps = substeps_for(system, self.training.runs, observation)
        if system.n < layer.n:  # the modes that are left out decay, as in the returned model
            rate = 0.0 if self.constraints.damping == "zero" else 1.0
            system = embedded(system, layer.n, rate)
        if scaling.unmix is not None:
            system = transform(system, scaling.mix)
        _assign(layer, system)
        model._hint = self.models.hint_of(system) if self.is_plain else None
        if observation is not None:
            model._set_observation(scaling.unscaled(observation, self.models.layout))
        self._written.append((layer.get_weights(), note))


def _assign(layer: Operators, system: System) -> None:
    """Assign `system` to `layer`, with a better conditioned `Q` if the layer refuses its own."""
    try:
        layer.assign(system)
    except ValueError:
        if system.Q is None or is_bounded(system.Q):
            raise
        Q = bounded(system.Q)
        layer.assign(system_from(system.coefficients, layout_of(system), Q=Q, center=system.center))


def _is_reusable(model: QuadraticModel) -> bool:
    """Whether the model's layer can hold any system of its class, in float64."""
    model._defer_write(None)  # what an earlier fit left to write is out of date
    return model._step_dtype == "float64" and not model.operators._prunes


def _form(layer: Operators) -> list[tuple[str, tuple[int, ...], str]]:
    """Return what two layers of one class must share for either to take the other's weights."""
    return [(weight.name, tuple(weight.shape), weight.dtype) for weight in layer.weights]


def _are_equal(first: list[Array], second: list[Array]) -> bool:
    return all(np.array_equal(a, b) for a, b in zip(first, second, strict=True))
