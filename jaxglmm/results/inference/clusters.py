"""Sandwich errors, which hold whatever the dependence within clusters of rows."""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from jaxglmm.design.arrays import ABSENT
from jaxglmm.exceptions import InputError
from jaxglmm.marginal.methods import stages
from jaxglmm.progress import progress_bar
from jaxglmm.results.inference.normal_blocks import NormalModel, links
from jaxglmm.results.inference.yardstick import Yardstick
from jaxglmm.results.record import Record
from jaxglmm.results.row_levels import levels_of_rows
from jaxglmm.tiers import jax_settings


def cluster_codes(fit: Record, cluster: str) -> np.ndarray:
    """Of all responses' rows. The model must take different clusters to be independent."""
    if not isinstance(cluster, str):
        raise InputError(f"cluster= takes the name of a group or a column, not a {type(cluster).__name__}.")
    members = levels_of_rows(fit, cluster, "cluster=")[1]
    if any(
        ((own != ABSENT) & (own != own.max(1, keepdims=True))).any() or (own.max(1) == ABSENT).any()
        for own in members
    ):
        raise InputError(f"Each row of every response must lie in just one cluster of {cluster!r}.")
    codes = np.concatenate([own.max(1) for own in members])
    for name, levels in links(fit.design):
        rows, roles = np.nonzero(levels != ABSENT)
        home = np.zeros(levels.max() + 1, dtype=int)
        home[levels[rows, roles]] = codes[rows]
        if (home[levels[rows, roles]] != codes[rows]).any():
            raise InputError(
                f"Clusters must be independent, but {name!r} ties together rows of different {cluster!r}. "
                "Cluster by a column in which every grouping is nested."
            )
    return codes


def sandwich(fit: Record, codes: np.ndarray) -> Yardstick:
    """From the C clusters' scores, by one E step each. It takes the factor C / (C - 1), and t on C - 1."""
    problem, responses, count = fit.problem, fit.design.responses, codes.max() + 1
    by_response = np.split(codes, np.cumsum([len(response.y) for response in responses])[:-1])
    scores = np.empty((count, problem.layout.size))
    with jax_settings(), progress_bar("Clusters", total=count) as bar:
        method = (
            stages(problem, fit.options)[-1]
            .with_details(fit.solution.details)
            .for_influence(problem.marginal)
        )
        for code in range(count):
            own = (
                replace(one, weights=one.weights * (its == code))
                for one, its in zip(responses, by_response, strict=True)
            )
            alone = problem.with_outcomes(replace(fit.design, responses=tuple(own)))
            if (point := alone.evaluate(problem.coordinates.start, method, None, 1e-6)) is None:
                raise InputError(
                    "A cluster has no finite score by itself, so there is no sandwich. Use the jackknife."
                )
            scores[code] = point.score
            bar.update()
    moves = (scores - scores.mean(0)) @ problem.coordinates.from_natural @ fit.solution.covariance
    return Yardstick(fit, moves.T @ moves * count / (count - 1), float(count - 1))


class BiasReduced(Yardstick):
    """CR2 for a normal model's fixed effects, with Pustejovsky and Tipton's (2018) degrees of freedom.

    Each cluster's residuals are stretched so that, under the model, they have the errors' covariance.
    """

    def __init__(self, fit: Record, codes: np.ndarray) -> None:
        super().__init__(fit)
        model = NormalModel(fit, "Sandwich errors")
        blocks = model.blocks(codes, 4)
        roots = [np.linalg.cholesky(model.covariance(rows)) for rows in blocks]
        whitened = [
            solve_triangular(root, model.X[rows], lower=True)
            for root, rows in zip(roots, blocks, strict=True)
        ]
        # For orthonormal columns, whose model-based covariance is I.
        self._root = np.linalg.inv(np.linalg.qr(np.vstack(whitened), mode="r"))
        moves, variances, overlaps = [], [], []
        for rows, root, Q in zip(blocks, roots, (X @ self._root for X in whitened), strict=True):
            weights = _stretch(root, Q) @ Q  # of the whitened residuals, in the estimates
            moves.append(solve_triangular(root, model.residuals[rows], lower=True) @ weights @ self._root.T)
            variances.append(weights.T @ weights)
            overlaps.append(Q.T @ weights)
        self._variances, self._overlaps = np.array(variances), np.array(overlaps)
        self.covariance[self._beta_block] = np.transpose(moves) @ moves

    def _of_beta(self, matrix: np.ndarray) -> tuple[float, float]:
        """Matches a Wishart to the estimated covariance, which makes the statistic Hotelling's."""
        basis, q = np.linalg.qr((matrix @ self._root).T)[0], len(matrix)
        T = self._overlaps @ basis
        own = basis.T @ self._variances @ basis - T.mT @ T
        sizes, axes = np.linalg.eigh(own.sum(0))
        if sizes[0] < 1e-10:  # a single cluster decides it
            return np.nan, np.nan
        unit = axes / np.sqrt(sizes)
        T, own = T @ unit, unit.T @ own @ unit

        def spread(blocks: np.ndarray) -> float:
            return np.square(np.einsum("jaa->j", blocks)).sum() + np.square(blocks).sum()

        products = np.tensordot(T, T, (0, 0))
        between = np.square(products).sum() + np.einsum("asbt,atbs->", products, products) - spread(T.mT @ T)
        df = q * (q + 1) / (spread(own) + between)
        return ((df - q + 1) / df, df - q + 1) if df > q - 1 else (np.nan, np.nan)


def _stretch(root: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """C' A C^-T, for V = C C' and the symmetric A with A var[residuals] A = V."""
    values, vectors = np.linalg.eigh(np.eye(len(Q)) - Q @ Q.T)
    kept = values > 1e-10
    left, sizes, _ = np.linalg.svd(
        root.T @ root @ (vectors[:, kept] * np.sqrt(values[kept])), full_matrices=False
    )
    return root.T @ root @ (left / sizes) @ left.T
