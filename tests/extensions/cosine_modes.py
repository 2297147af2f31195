"""An extension: coordinates along the cosines that hold most of the data, each of unit size."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import dct, idct

import quadkeras as qk


@dataclass(frozen=True)
class Cosines(qk.Projection):
    count: int

    def modes(self, samples):
        sizes = np.sqrt(np.mean(dct(samples, norm="ortho") ** 2, axis=0))
        kept = np.sort(np.argsort(sizes)[-self.count :])
        return idct(np.diag(sizes)[kept], norm="ortho").T
