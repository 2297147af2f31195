"""Randomised subspace iteration, for samples with two long sides. Each step is one pass.

A block's sketch `V` has orthonormal columns. A step replaces it by an orthonormal basis of
`Aᵀ A V`, and finds the singular values within it. See Halko, Martinsson and Tropp, SIAM Review 53,
2011.
"""

import warnings
from collections.abc import Callable

import numpy as np

from quadkeras.coordinates.samples import Samples, Sums
from quadkeras.coordinates.spectrum import Spectrum, orthonormal, singular
from quadkeras.utils.typing import Array

# The residual, as a share of its squared singular value, at which a vector has converged.
_TOLERANCE = 1e-6
# Vectors that converge too slowly for that are settled once a pass lowers the squared projection
# error by less than this share.
_SETTLED = 1e-3
_MAX_PASSES = 12
# Where the energy decides the rank, the sketches begin with room for the first, and may grow to
# the second.
_FIRST_RANK = 20
MAX_RANK = 200


def sketched(
    samples: Samples, ranks_of: Callable[[list[Spectrum]], Array], rank: int | None, rough: bool
) -> list[Spectrum]:
    """Return each block's leading spectrum, accurate as far as it will be kept.

    Args:
        samples: the blocks.
        ranks_of: says how many vectors of each block are kept, given their spectra.
        rank: their total. If it is None, the sketches grow until they hold what is kept.
        rough: stop after three passes, however accurate that is.
    """
    rng = np.random.default_rng(0)
    sketches = [_widened(np.empty((n, 0)), rank or _FIRST_RANK, rng) for n in samples.widths]
    passes = 0
    residual = np.inf
    captured = 0.0
    while True:
        spectra, residuals = _iterate(samples, sketches)
        sketches = [spectrum.vectors for spectrum in spectra]
        passes += 1
        if passes == 1:  # Random vectors say nothing of the values.
            continue

        ranks = ranks_of(spectra)
        if rank is None and any(map(_is_narrow, sketches, ranks)):
            _check_rank(ranks.max())
            sketches = [_widened(sketch, n, rng) for sketch, n in zip(sketches, ranks, strict=True)]
            passes = 1
            residual = np.inf
            continue

        last_residual = residual
        residual = max(
            block[:n].max(initial=0.0) for block, n in zip(residuals, ranks, strict=True)
        )
        # Values far below the first show only once the first vectors have settled.
        has_all_values = passes > 2 or ranks.sum() == rank
        if (rough and passes > 2) or (residual <= _TOLERANCE and has_all_values):
            return spectra

        last_captured = captured
        captured = _captured_energy(spectra, ranks)
        n_nonzero_blocks = sum(spectrum.energy > 0 for spectrum in spectra)
        gain = abs(captured - last_captured) / max(n_nonzero_blocks - captured, 1e-15)
        too_slow = passes > 3 and _converges_too_slowly(residual, last_residual, passes)
        if passes == _MAX_PASSES or (too_slow and gain < _SETTLED):
            warnings.warn(
                f"The POD's last vectors have not converged after {passes} passes (residual "
                f"{residual:.1g}), since the singular values hardly fall there, as those of noise "
                f"do. The last pass lowered the squared projection error by {gain:.2%}. A lower "
                "rank may do as well.",
                stacklevel=2,
            )
            return spectra


def _iterate(samples: Samples, sketches: list[Array]) -> tuple[list[Spectrum], list[Array]]:
    """Make one pass, and return each block's spectrum and its vectors' relative residuals."""
    spectra = []
    residuals = []
    blocks = zip(samples.sums(sketches=sketches), sketches, samples.columns, strict=True)
    for sums, sketch, variables in blocks:
        longer_side = max(samples.count, len(variables))
        spectrum, block_residuals = _step(sums, sketch, longer_side)
        spectra.append(spectrum)
        residuals.append(block_residuals)
    return spectra, residuals


def _step(sums: Sums, sketch: Array, longer_side: int) -> tuple[Spectrum, Array]:
    """Take a Rayleigh–Ritz step for one block.

    Returns:
        The singular values within `sketch`, with the vectors of the next sketch; and each Ritz
        vector's residual, as a share of its squared singular value.
    """
    assert sums.product is not None
    values, rotation = singular(sums, longer_side, full=True)
    # Aᵀ A times the Ritz vectors, in the memory order that lets QR overwrite it.
    image = (rotation.T @ sums.product.T).T
    within = sketch.T @ image
    residuals = [np.linalg.norm(image[:, k] - sketch @ within[:, k]) for k in range(len(values))]
    rounding = 100 * np.finfo(float).eps * values[:1] / values
    relative_residuals = np.maximum(residuals / values**2 - rounding, 0.0)

    # If the sketch has columns to spare, or nearly all the energy, the rest is only rounding.
    rest = sums.energy - np.sum(values**2)
    if not (len(values) == sketch.shape[1] and rest > 1e-14 * sums.energy):
        rest = 0.0
    return Spectrum(sums.unit, sums.energy, values, orthonormal(image), rest), relative_residuals


def _captured_energy(spectra: list[Spectrum], ranks: Array) -> float:
    """Return the share of its energy that a block's kept vectors hold, summed over the blocks."""
    return sum(
        np.sum(spectrum.values[:n] ** 2) / (spectrum.energy or 1.0)
        for spectrum, n in zip(spectra, ranks, strict=True)
    )


def _converges_too_slowly(residual: float, last_residual: float, passes: int) -> bool:
    """Return whether, at its present rate, the residual would miss the tolerance in the end."""
    rate = residual / last_residual if residual < last_residual else 1.0
    return residual * rate ** (_MAX_PASSES - passes) > _TOLERANCE


def _check_rank(rank: int) -> None:
    if rank > MAX_RANK:
        raise ValueError(
            f"That energy takes more than {MAX_RANK} vectors, the limit for data that "
            "are not loaded. The data may be noisy. Choose a lower energy, or a rank."
        )


def _is_narrow(sketch: Array, rank: int) -> bool:
    """Return whether `sketch` lacks the spare columns that `rank` vectors need to converge."""
    return sketch.shape[1] < min(1.5 * rank + 4, len(sketch))


def _widened(sketch: Array, rank: int, rng: np.random.Generator) -> Array:
    """Return `sketch` with random columns added, up to about twice `rank`."""
    length, width = sketch.shape
    wanted = min(2 * rank + 8, length)
    n_new = max(wanted - width, 0)
    # Stacked as rows, which gives the memory order that lets QR overwrite it.
    return orthonormal(np.vstack([sketch.T, rng.standard_normal((n_new, length))]).T)
