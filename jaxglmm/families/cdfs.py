"""Distribution functions of the built-in families, for all rows at once, in NumPy.

Each takes any real y. Tails below about 1e-10 need not be accurate: `tails.py` takes over there.
"""

from types import ModuleType
from typing import Any

import numpy as np

_NODES = np.linspace(-3.3, 3.3, 81)  # 3 sinh of them reaches 40 standard deviations


def scipy_special() -> ModuleType:
    """Loaded on first use, since it is slow to import."""
    import scipy.special

    return scipy.special


def normal(y: np.ndarray, mean: np.ndarray, sd: Any) -> np.ndarray:
    return scipy_special().ndtr((y - mean) / sd)


def student_t(y: np.ndarray, eta: np.ndarray, sigma: Any, df: Any) -> np.ndarray:
    return scipy_special().stdtr(df, (y - eta) / sigma)


def lognormal(y: np.ndarray, eta: np.ndarray, sigma: Any) -> np.ndarray:
    return normal(np.log(np.maximum(y, 0)), eta, sigma)


def gamma(y: np.ndarray, eta: np.ndarray, shape: Any) -> np.ndarray:
    return scipy_special().gammainc(shape, shape * np.maximum(y, 0) * np.exp(-eta))


def weibull(y: np.ndarray, eta: np.ndarray, shape: Any = 1.0) -> np.ndarray:
    return -np.expm1(-((np.maximum(y, 0) * np.exp(-eta)) ** shape))


def inverse_gaussian(y: np.ndarray, eta: np.ndarray, shape: Any) -> np.ndarray:
    root, ratio = np.sqrt(shape / np.maximum(y, 0)), y * np.exp(-eta)
    near, far = root * (ratio - 1), root * (ratio + 1)
    # The second term is exp(2 shape / mean) Phi(-far), whose factors overflow and underflow.
    return scipy_special().ndtr(near) + np.exp(near**2 / -2) * scipy_special().erfcx(far / np.sqrt(2)) / 2


def beta(y: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return scipy_special().betainc(first, second, np.clip(y, 0, 1))


def binomial(y: np.ndarray, probability: np.ndarray, trials: Any) -> np.ndarray:
    k = np.floor(y)
    inside = scipy_special().betaincc(k + 1, trials - k, probability)
    return np.where(k < 0, 0.0, np.where(k >= trials, 1.0, inside))


def beta_binomial(y: np.ndarray, shapes: tuple[np.ndarray, np.ndarray], trials: Any) -> np.ndarray:
    """Y <= k exactly if its probability lies below U, the (k + 1)th smallest of `trials` uniform numbers.

    Both have beta distributions. The wider one's distribution function is averaged over the narrower, at a
    cost that does not grow with the trials.
    """
    special, k = scipy_special(), np.clip(np.floor(y), 0, trials - 1)
    of_probability, of_u = np.array(shapes), np.array([k + 1, trials - k])
    is_u_narrower = (1 / of_u).sum(0) < (1 / of_probability).sum(0)
    a, b = np.where(is_u_narrower, of_u, of_probability)
    wider = np.where(is_u_narrower, of_probability, of_u)
    total, mass, mode, spread = np.zeros(k.shape), np.zeros(k.shape), np.log(a / b), np.sqrt(1 / a + 1 / b)
    for node in _NODES:  # the trapezoid rule, in the logit
        shift = 3 * np.sinh(node) * spread
        fall = a * np.log1p(b / (a + b) * np.expm1(-shift)) + b * np.log1p(a / (a + b) * np.expm1(shift))
        weight, below = np.cosh(node) * np.exp(-fall), special.betainc(*wider, special.expit(mode + shift))
        total += weight * np.where(is_u_narrower, below, 1 - below)
        mass += weight
    return np.where(y < 0, 0.0, np.where(y >= trials, 1.0, total / mass))


def count(y: np.ndarray, eta: np.ndarray, size: Any = None) -> np.ndarray:
    """The negative binomial's; without a size, here and below, the Poisson's."""
    return np.where(y < 0, 0.0, _count_tails(np.floor(y), eta, size)[0])


def positive_count(y: np.ndarray, eta: np.ndarray, size: Any = None) -> np.ndarray:
    up_to, above = _count_tails(np.floor(np.maximum(y, 0)), eta, size)
    zero, positive = _count_tails(np.zeros_like(y), eta, size)
    return np.where(zero < 0.5, up_to - zero, positive - above) / positive


def _count_tails(k: np.ndarray, eta: np.ndarray, size: Any) -> tuple[np.ndarray, np.ndarray]:
    """P(Y <= k) and P(Y > k)."""
    special, mean = scipy_special(), np.exp(eta)
    if size is None:
        return special.gammaincc(k + 1, mean), special.gammainc(k + 1, mean)
    # Of a probability and its complement, only the smaller keeps its digits.
    is_small = mean < size
    a, b = np.where(is_small, k + 1, size), np.where(is_small, size, k + 1)
    smaller = np.minimum(mean, size) / (mean + size)
    lower, upper = special.betainc(a, b, smaller), special.betaincc(a, b, smaller)
    return np.where(is_small, upper, lower), np.where(is_small, lower, upper)
