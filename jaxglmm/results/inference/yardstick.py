"""What a Wald statistic is measured by: a covariance of theta, and degrees of freedom."""

import numpy as np

from jaxglmm.marginal.layout import Layout
from jaxglmm.results.record import Record


class Yardstick:
    """This one is the fit's own covariance, with the same degrees of freedom for everything."""

    def __init__(self, fit: Record, covariance: np.ndarray | None = None, df: float = np.inf) -> None:
        self.covariance = fit.solution.covariance.copy() if covariance is None else covariance
        self.flat, self.is_beta, self.df = fit.solution.flat, Layout(fit.design).is_beta, df

    def t_df(self, gradient: np.ndarray) -> float:
        return self.f_test(gradient[None])[1]

    def f_test(self, matrix: np.ndarray) -> tuple[float, float]:
        """The factor that makes an F of the chi-square over its degrees of freedom, and the denominator's."""
        on_beta = matrix[:, self.is_beta]
        lengths = np.linalg.norm(on_beta, axis=1)
        if not lengths.any():
            return 1.0, self.df
        on_beta = on_beta[lengths > 0]
        return self._of_beta(on_beta) if np.linalg.matrix_rank(on_beta) == len(on_beta) else (1.0, self.df)

    def _of_beta(self, matrix: np.ndarray) -> tuple[float, float]:
        return 1.0, self.df

    @property
    def _beta_block(self) -> tuple[np.ndarray, ...]:
        return np.ix_(self.is_beta, self.is_beta)
