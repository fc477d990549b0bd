"""Where else a group's variance may have a maximum, from its effects' posterior alone.

A level's posterior mean m and variance v of u are those of a normal estimate h / p with the precision p, for
p = 1 / v - 1 and h = m / v. If the group's variance is multiplied by s, those estimates have the
log-likelihood of a meta-analysis about their common mean:

    2 l(s) = sum(s h^2 / (1 + s p) - log(1 + s p)) + sum(h / (1 + s p))^2 / sum(p / (1 + s p))

For one normal group and an intercept, that is exact but for the residual variance. Levels of very unequal
size can give it several peaks.
"""

import numpy as np

from jaxglmm import tolerances

_FACTORS = np.r_[0.0, np.logspace(-6, 6, 49)]
_ONE = 25  # the index of the factor 1
_LARGE = 10  # times the precision of a small level, and of the prior
_BINS = 10  # for each unit of log p


def other_peaks(means: np.ndarray, variances: np.ndarray) -> set[float]:
    """The factors s at which the likelihood may be higher, for (levels, dimensions) of unit prior variance.

    Covariates may explain the differences among the largest levels, so a second scan sets their means to 0.
    """
    variances = np.clip(variances, np.finfo(float).eps, 1 - np.finfo(float).eps)
    precisions, pulls = 1 / variances - 1, means / variances
    if np.all(precisions.max(0) <= _LARGE * precisions.min(0)):  # levels this alike give one peak
        return set()
    is_large = precisions > _LARGE * np.maximum(np.quantile(precisions, 0.25, axis=0), 1.0)

    def heights(counts: np.ndarray) -> np.ndarray:
        return np.sum([*map(_loglik, precisions.T, (pulls * counts).T, counts.T)], axis=0)

    peaks = _beyond_a_valley(heights(np.ones_like(is_large)))
    if is_large.any() and (if_alike := heights(~is_large))[0] > if_alike[_ONE]:
        peaks.add(1 / float(np.median(precisions[is_large])))  # a variance as small as their errors
    return peaks


def _loglik(p: np.ndarray, h: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """l(s) at each factor. Levels of similar precision are binned first, so a million scan as quickly."""
    bins = (_BINS * np.log(p / p.min())).astype(int)
    sizes = np.bincount(bins)
    p, h, squares, in_mean = (np.bincount(bins, terms)[sizes > 0] for terms in (p, h, h**2, p * counts))
    sizes = sizes[sizes > 0]
    shares = 1 / (1 + np.outer(_FACTORS, p / sizes))
    by_mean = (shares @ h) ** 2 / np.maximum(shares @ in_mean, np.finfo(float).tiny)
    return 0.5 * (_FACTORS * (shares @ squares) + np.log(shares) @ sizes + by_mean)


def _beyond_a_valley(heights: np.ndarray) -> set[float]:
    """On each side of the estimate, the best factor that lies past a dip and is not far lower."""
    peaks = set()
    for side in (slice(_ONE, None), slice(_ONE, None, -1)):
        outwards = heights[side]
        past_a_peak = np.where(outwards < np.maximum.accumulate(outwards), outwards, np.inf)
        has_risen = outwards > np.minimum.accumulate(past_a_peak) + tolerances.HIGHER
        candidates = np.where(has_risen, outwards, -np.inf)
        if candidates.max() > outwards[0] - tolerances.FAR_HIGHER:
            peaks.add(float(_FACTORS[side][candidates.argmax()]))
    return peaks
