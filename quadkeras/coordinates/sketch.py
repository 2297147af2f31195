"""Randomised subspace iteration, for samples with two long sides. Each step is one pass.

See Halko, Martinsson and Tropp, SIAM Review 53, 2011.
"""

import warnings
from collections.abc import Callable

import numpy as np

from quadkeras.coordinates.samples import Samples, Sums
from quadkeras.coordinates.spectrum import Spectrum, orthonormal, singular
from quadkeras.utils.typing import Array

# The residual, as a share of its squared singular value, at which a vector has converged.
_TOLERANCE = 1e-6
# Vectors that converge too slowly for that are settled once a pass wins this little of the energy
# that they lose.
_SETTLED, _MAX_PASSES = 1e-3, 12
_FIRST_RANK, MAX_RANK = 20, 200


def sketched(
    samples: Samples, share: Callable[[list[Spectrum]], Array], rank: int | None, rough: bool
) -> list[Spectrum]:
    """Each block's leading spectrum, accurate as far as `share` keeps it.

    Without a `rank`, the sketches grow until they hold what `share` asks for. A `rough` one takes
    three passes, however accurate that is.
    """
    rng = np.random.default_rng(0)
    sketches = [_widened(np.empty((n, 0)), rank or _FIRST_RANK, rng) for n in samples.widths]
    passes, error, held = 0, np.inf, 0.0
    while True:
        passes, last_error, last_held = passes + 1, error, held
        sides = (max(samples.count, len(own)) for own in samples.columns)
        steps = list(map(_step, samples.sums(sketches=sketches), sketches, sides))
        spectra, sketches = [step[0] for step in steps], [step[0].vectors for step in steps]
        if passes == 1:  # random vectors say nothing of the values
            continue
        ranks = share(spectra)
        if rank is None and any(map(_is_narrow, sketches, ranks)):
            if ranks.max() > MAX_RANK:
                raise ValueError(
                    f"That energy takes more than {MAX_RANK} vectors, the limit for data that "
                    "are not loaded. The data may be noisy. Choose a lower energy, or a rank."
                )
            sketches = [_widened(v, n, rng) for v, n in zip(sketches, ranks, strict=True)]
            passes, error = 1, np.inf
            continue
        error = max(step[1][:n].max(initial=0.0) for step, n in zip(steps, ranks, strict=True))
        # Values far below the first show only once the first vectors have settled.
        if (rough and passes > 2) or (error <= _TOLERANCE and (passes > 2 or ranks.sum() == rank)):
            return spectra
        held = sum(
            np.sum(each.values[:n] ** 2) / (each.energy or 1.0)
            for each, n in zip(spectra, ranks, strict=True)
        )
        gain = abs(held - last_held) / max(sum(each.energy > 0 for each in spectra) - held, 1e-15)
        rate = error / last_error if error < last_error else 1.0
        hopeless = error * rate ** (_MAX_PASSES - passes) > _TOLERANCE
        if passes == _MAX_PASSES or (passes > 3 and hopeless and gain < _SETTLED):
            warnings.warn(
                f"The POD's last vectors have not converged after {passes} passes (residual "
                f"{error:.1g}), since the singular values hardly fall there, as those of noise do. "
                f"The last pass lowered the squared projection error by {gain:.2%}. A lower rank "
                "may do as well.",
                stacklevel=2,
            )
            return spectra


def _step(sums: Sums, sketch: Array, side: int) -> tuple[Spectrum, Array]:
    """The spectrum within `sketch` with its vectors a step further, and each one's residual."""
    assert sums.product is not None
    values, turn = singular(sums, side, full=True)
    image = (turn.T @ sums.product.T).T  # in the order that lets QR overwrite it
    inside = sketch.T @ image
    residuals = [np.linalg.norm(image[:, k] - sketch @ inside[:, k]) for k in range(len(values))]
    rounding = 100 * np.finfo(float).eps * values[:1] / values
    rest = sums.energy - np.sum(values**2)
    rest = rest if len(values) == sketch.shape[1] and rest > 1e-14 * sums.energy else 0.0
    spectrum = Spectrum(sums.unit, sums.energy, values, orthonormal(image), rest)
    return spectrum, np.maximum(residuals / values**2 - rounding, 0.0)


def _is_narrow(sketch: Array, rank: int) -> bool:
    return sketch.shape[1] < min(1.5 * rank + 4, len(sketch))


def _widened(sketch: Array, rank: int, rng: np.random.Generator) -> Array:
    """`sketch` with random columns added, up to about twice `rank`."""
    more = max(min(2 * rank + 8, len(sketch)) - sketch.shape[1], 0)
    return orthonormal(np.vstack([sketch.T, rng.standard_normal((more, len(sketch)))]).T)
