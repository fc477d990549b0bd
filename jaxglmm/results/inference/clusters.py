"""Sandwich errors, which hold whatever the dependence within clusters of rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from jaxglmm.design.arrays import ABSENT
from jaxglmm.exceptions import InputError
from jaxglmm.marginal.methods import stages
from jaxglmm.messages import show
from jaxglmm.progress import progress_bar
from jaxglmm.results.inference.lone_clusters import lone_directions
from jaxglmm.results.inference.normal_blocks import NormalModel, links
from jaxglmm.results.inference.yardstick import SmallSample, Yardstick
from jaxglmm.results.record import Record
from jaxglmm.results.row_levels import levels_of_rows, levels_overlap
from jaxglmm.tiers import jax_settings


def sandwich_for(fit: Record, cluster: str, is_normal: bool) -> Yardstick:
    labels, codes = _clusters(fit, cluster)
    yardstick = BiasReduced(fit, codes) if is_normal else ScoreSandwich(fit, codes)
    lone = lone_directions(fit, codes, yardstick.model_root, is_cr2=is_normal)
    yardstick.lone = {f"{cluster} {show(labels[code])}": directions for code, directions in lone.items()}
    return yardstick


def _clusters(fit: Record, cluster: str) -> tuple[pd.Index, np.ndarray]:
    """The labels, and the codes of all responses' rows. The model must take clusters to be independent."""
    labels, members = levels_of_rows(fit, cluster, "cluster=")
    codes = np.concatenate([places.max(1) for places in members])
    if levels_overlap(members) or (codes == ABSENT).any():
        raise InputError(f"Each row of every response must lie in just one cluster of {cluster!r}.")
    for name, levels in links(fit.design):
        rows, roles = np.nonzero(levels != ABSENT)
        home = np.zeros(levels.max() + 1, dtype=int)
        home[levels[rows, roles]] = codes[rows]
        if (home[levels[rows, roles]] != codes[rows]).any():
            raise InputError(
                f"Clusters must be independent, but {name!r} ties together rows of different {cluster!r}. "
                "Cluster by a column in which every grouping is nested."
            )
    return labels, codes


class ScoreSandwich(Yardstick):
    """From the C clusters' scores. It takes the factor C / (C - 1), and t on C - 1."""

    def __init__(self, fit: Record, codes: np.ndarray) -> None:
        super().__init__(fit)
        scores, self.df = _scores(fit, codes), float(codes.max())
        whitened = (scores - scores.mean(0)) @ (fit.problem.coordinates.from_natural @ self.root)
        self.root = self.root @ _root_of_sum(whitened) * np.sqrt(len(scores) / self.df)


def _scores(fit: Record, codes: np.ndarray) -> np.ndarray:
    """Each cluster's score in the problem's coordinates, by an E step with zero weight on other rows."""
    problem, responses, count = fit.problem, fit.design.responses, codes.max() + 1
    pairs = list(zip(responses, fit.design.by_response(codes), strict=True))
    scores = np.empty((count, problem.layout.size))
    with jax_settings(), progress_bar("Clusters", total=count) as bar:
        method = stages(problem, fit.options)[-1].with_details(fit.solution.details)
        method = method.for_influence(problem.marginal)
        for code in range(count):
            masked = tuple(replace(one, weights=one.weights * (clusters == code)) for one, clusters in pairs)
            alone = problem.with_outcomes(replace(fit.design, responses=masked))
            if (point := alone.evaluate(problem.coordinates.start, method, None, 1e-6)) is None:
                raise InputError(
                    "A cluster has no finite score by itself, so there is no sandwich. Use the jackknife."
                )
            scores[code] = point.score
            bar.update()
    return scores


class BiasReduced(SmallSample):
    """CR2 for a normal model's fixed effects, with Pustejovsky and Tipton's (2018) degrees of freedom.

    Each cluster's residuals are stretched so that, under the model, they have the errors' covariance.
    """

    def __init__(self, fit: Record, codes: np.ndarray) -> None:
        model = NormalModel(fit, "Sandwich errors")
        blocks = model.blocks(codes, 4)
        roots = [np.linalg.cholesky(model.covariance(rows)) for rows in blocks]
        whitened = [
            solve_triangular(root, model.X[rows], lower=True)
            for root, rows in zip(roots, blocks, strict=True)
        ]
        # For orthonormal columns, whose model-based covariance is I.
        basis = np.linalg.inv(np.linalg.qr(np.vstack(whitened), mode="r"))
        moves, variances, overlaps = [], [], []
        for rows, root, Q in zip(blocks, roots, (X @ basis for X in whitened), strict=True):
            weights = _stretch(root, Q) @ Q  # of the whitened residuals, in the estimates
            moves.append(solve_triangular(root, model.residuals[rows], lower=True) @ weights)
            variances.append(weights.T @ weights)
            overlaps.append(Q.T @ weights)
        self._variances, self._overlaps = np.array(variances), np.array(overlaps)
        super().__init__(fit, basis, _root_of_sum(np.array(moves)))

    def _of_gamma(self, matrix: np.ndarray) -> tuple[float, float]:
        """Matches a Wishart to the estimated covariance, which makes the statistic Hotelling's."""
        basis, q = np.linalg.qr(matrix.T)[0], len(matrix)
        T = self._overlaps @ basis
        within = basis.T @ self._variances @ basis - T.mT @ T
        sizes, axes = np.linalg.eigh(within.sum(0))
        if sizes[0] < 1e-10:  # a single cluster determines the contrast
            return np.nan, np.nan
        unit = axes / np.sqrt(sizes)
        T, within = T @ unit, unit.T @ within @ unit

        def spread(blocks: np.ndarray) -> float:
            return np.square(np.einsum("jaa->j", blocks)).sum() + np.square(blocks).sum()

        products = np.tensordot(T, T, (0, 0))
        between = np.square(products).sum() + np.einsum("asbt,atbs->", products, products) - spread(T.mT @ T)
        df = q * (q + 1) / (spread(within) + between)
        return ((df - q + 1) / df, df - q + 1) if df > q - 1 else (np.nan, np.nan)


def _root_of_sum(rows: np.ndarray) -> np.ndarray:
    """A matrix root of the sum of the rows' outer products."""
    return np.transpose(np.linalg.qr(rows, mode="r"))


def _stretch(root: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """C' A C^-T, for V = C C' and the symmetric A with A var[residuals] A = V."""
    values, vectors = np.linalg.eigh(np.eye(len(Q)) - Q @ Q.T)
    kept = values > 1e-10
    left, sizes, _ = np.linalg.svd(
        root.T @ root @ (vectors[:, kept] * np.sqrt(values[kept])), full_matrices=False
    )
    return root.T @ root @ (left / sizes) @ left.T
