"""The recursive sparse GP, written to be as fast as numpy allows, so that the race is fair."""

import numpy as np
from scipy.linalg import blas, cholesky, solve_triangular
from sklearn.gaussian_process.kernels import Kernel

import tnkalman as tk


class RecursiveSparseGP:
    """A Kalman filter on whitened inducing values (FITC), which takes `block` rows a step."""

    def __init__(self, kernel: Kernel, noise: float, points: np.ndarray, block: int) -> None:
        self.kernel, self.noise, self.points, self.block = kernel, noise, points, block
        self.signal = kernel.diag(points[:1])[0]
        self.root = cholesky(kernel(points) + 1e-8 * self.signal * np.eye(len(points)), lower=True)
        self.w, self.P = np.zeros(len(points)), np.eye(len(points), order="F")

    def update(self, X: np.ndarray, y: np.ndarray) -> None:
        step = self.one_row if self.block == 1 else self._one_block
        for start in range(0, len(y), 512):
            Phi, targets = self._features(X[start : start + 512]), y[start : start + 512]
            noise = self.noise + self.signal - (Phi**2).sum(axis=0)
            for first in range(0, len(targets), self.block):
                rows = first if self.block == 1 else slice(first, first + self.block)
                step(Phi[:, rows], targets[rows], noise[rows])

    def predict(self, X: np.ndarray) -> tk.Prediction:
        """The mean alone."""
        weights = solve_triangular(self.root, self.w, lower=True, trans="T")
        return tk.Prediction(self.kernel(X, self.points) @ weights, None)

    def _features(self, X: np.ndarray) -> np.ndarray:
        return blas.dtrsm(1.0, self.root, self.kernel(X, self.points).T, lower=True)

    def one_row(self, phi: np.ndarray, y: float, noise: float) -> None:
        g = blas.dsymv(1.0, self.P, phi)
        S = phi @ g + noise
        self.w += g * ((y - phi @ self.w) / S)
        blas.dsyr(-1 / S, g, a=self.P, overwrite_a=True)

    def _one_block(self, Phi: np.ndarray, y: np.ndarray, noise: np.ndarray) -> None:
        G = blas.dsymm(1.0, self.P, Phi)
        C = cholesky(Phi.T @ G + np.diag(noise), lower=True, check_finite=False)
        gains = blas.dtrsm(1.0, C, G, side=1, lower=True, trans_a=True)
        self.w += gains @ blas.dtrsv(C, y - self.w @ Phi, lower=True)
        blas.dsyrk(-1.0, gains, 1.0, self.P, overwrite_c=True)
