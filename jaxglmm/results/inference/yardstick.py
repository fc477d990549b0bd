"""What a Wald statistic is measured by: a covariance of theta, and degrees of freedom."""

import numpy as np

from jaxglmm.marginal.layout import Layout
from jaxglmm.results.record import Record


class Yardstick:
    """The base class has the fit's covariance, root @ root.T, and one df for every hypothesis."""

    def __init__(self, fit: Record) -> None:
        self.root, self.flat, self.df = fit.solution.root, fit.solution.flat, np.inf
        # By cluster: the directions of theta that it alone determines, as columns. Only sandwiches have any.
        self.lone: dict[str, np.ndarray] = {}
        self.model_root = self.root

    def f_test(self, matrix: np.ndarray) -> tuple[float, float]:
        """The scale that makes scale * chi-square / df an F, and that F's denominator degrees of freedom."""
        return 1.0, self.df

    def resting_on_one_cluster(self, gradients: np.ndarray) -> dict[str, np.ndarray]:
        """For each cluster without which some of these forms could not be estimated: which those are."""
        if not self.lone:
            return {}
        se = np.linalg.norm(gradients @ self.model_root, axis=1)
        found = {name: np.abs(gradients @ directions).max(1) > se for name, directions in self.lone.items()}
        return {name: rests for name, rests in found.items() if rests.any()}


class SmallSample(Yardstick):
    """For a normal model's fixed effects, which are uncorrelated with the rest of theta.

    It works with beta = basis @ gamma, where gamma's model-based covariance is I. `root` is for gamma too.
    """

    def __init__(self, fit: Record, basis: np.ndarray, root: np.ndarray) -> None:
        super().__init__(fit)
        self._basis, self._is_beta = basis, Layout(fit.design).is_beta
        of_beta = np.zeros((len(self.root), root.shape[1]))
        of_beta[self._is_beta] = basis @ root
        self.root = np.hstack([of_beta, self.root * ~self._is_beta[:, None]])

    def f_test(self, matrix: np.ndarray) -> tuple[float, float]:
        on_gamma = matrix[:, self._is_beta] @ self._basis
        lengths = np.linalg.norm(on_gamma, axis=1)
        on_gamma, lengths = on_gamma[lengths > 0], lengths[lengths > 0, None]
        if not len(on_gamma) or np.linalg.matrix_rank(on_gamma / lengths) < len(on_gamma):
            return 1.0, self.df
        return self._of_gamma(on_gamma)

    def _of_gamma(self, matrix: np.ndarray) -> tuple[float, float]:
        raise NotImplementedError
