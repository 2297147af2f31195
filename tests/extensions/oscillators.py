"""A stability class of a user's own: each state decays by itself, and the rest only mixes them."""

import numpy as np
import tensorflow as tf

import quadkeras as qk


@qk.layers.register
class Oscillators(qk.layers.Operators):
    """`x' = (J − diag(r) + S(x)) x`, with skew `J` and `S(x)`, and rates `r > 0`."""

    stability = "oscillators"
    constraints = qk.layers.Constraints(lossless=True, damping="definite", equilibrium=True)

    def __init__(self, n, *, seed=None, **kwargs):
        super().__init__(n, seed=seed, **kwargs)
        self.log_rates = self.add_weight(shape=(n,), initializer="zeros")
        self.J = self.add_weight(shape=(n, n), initializer="zeros")
        self.S = self.add_weight(shape=(n, n, n), initializer="zeros")

    def coefficients(self):
        A = self.J - tf.transpose(self.J) - tf.linalg.diag(tf.exp(self.log_rates))
        H = self.S - tf.transpose(self.S, (1, 0, 2))
        i, j = np.triu_indices(self.n)
        pairs = tf.reshape(H + tf.transpose(H, (0, 2, 1)), (self.n, -1))
        products = tf.gather(pairs, i * self.n + j, axis=1) / (1.0 + (i == j))
        return tf.concat([tf.zeros_like(A[:, :1]), A, products], axis=1)

    def assign(self, system):
        self.log_rates.assign(np.log(np.maximum(-np.diag(system.A), 1e-6)))
        self.J.assign(system.A / 2)
        self.S.assign(2 / 3 * system.H.reshape(self.S.shape))
