"""An algorithm of a user's own: least squares on finite differences, for runs without inputs."""

import numpy as np

import quadkeras as qk


class FiniteDifferences(qk.algorithms.Algorithm):
    """Fits the slopes between samples. In a chain, it corrects the last result if that helps."""

    def run(self, task, start):
        runs = list(zip(task.data.states, task.data.times, strict=True))
        x = np.vstack([(x[1:] + x[:-1]) / 2 for x, _ in runs])
        slopes = np.vstack([np.diff(x, axis=0) / np.diff(t)[:, None] for x, t in runs])
        i, j = np.triu_indices(x.shape[1])
        terms = np.column_stack([np.ones(len(x)), x, x[:, i] * x[:, j]])

        # At most 500 samples, drawn by the seed so that a fit can be repeated.
        rows = np.random.default_rng(task.seed).permutation(len(x))[:500]
        table = np.zeros((x.shape[1], terms.shape[1]))
        if start is not None:
            table = task.system(start).coefficients
        change = np.linalg.lstsq(terms[rows], (slopes - terms @ table.T)[rows])[0]
        system = qk.QuadraticSystem.from_coefficients(table + change.T)
        return task.best(start, task.propose(system))
