"""Functions for log-likelihoods that stay accurate in the tails, however often they are differentiated.

Differentiating a formula that is accurate does not give a formula that is: terms that cancel, or
overflow and meet a zero, appear at each order. So each function here comes with a formula for its
derivatives, and JAX's chain rule does the rest. All work elementwise, in forward and reverse mode.
"""

from jaxglmm.special.elementary import (
    log1mexp,
    log_cloglog_cdf,
    log_ndtr,
    log_ndtr_difference,
    log_rising_ratio,
    log_sigmoid,
    log_sigmoid_difference,
    scaled_log1p,
    softplus,
    stirling_error,
)
from jaxglmm.special.incomplete import log_betainc, log_gammainc, log_gammaincc

__all__ = [
    "log1mexp",
    "log_betainc",
    "log_cloglog_cdf",
    "log_gammainc",
    "log_gammaincc",
    "log_ndtr",
    "log_ndtr_difference",
    "log_rising_ratio",
    "log_sigmoid",
    "log_sigmoid_difference",
    "scaled_log1p",
    "softplus",
    "stirling_error",
]
