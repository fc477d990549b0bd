"""The hand-derived eta-derivatives of the paper's Appendix A, as (d1, d2, d3, d4) for `with_derivatives`.

They are written as the paper has them, with no care for the tails.
"""

import jax.numpy as jnp
from jax.scipy.stats import norm


def poisson_d1(y, eta):
    return y - jnp.exp(eta)


def poisson_higher(y, eta):
    return -jnp.exp(eta)


def _probit_parts(y, eta):
    """The sign, and at the signed eta the normal distribution function, its density and three derivatives."""
    sign = 2 * y - 1
    x = sign * eta
    pdf = norm.pdf(x)
    return sign, norm.cdf(x), pdf, -x * pdf, (x**2 - 1) * pdf, (3 * x - x**3) * pdf


def probit_d1(y, eta):
    sign, cdf, pdf, *_ = _probit_parts(y, eta)
    return sign * pdf / cdf


def probit_d2(y, eta):
    _, cdf, pdf, pdf1, *_ = _probit_parts(y, eta)
    return (pdf1 * cdf - pdf**2) / cdf**2


def probit_d3(y, eta):
    sign, cdf, pdf, pdf1, pdf2, _ = _probit_parts(y, eta)
    return sign * (pdf2 * cdf**2 - 3 * pdf1 * cdf * pdf + 2 * pdf**3) / cdf**3


def probit_d4(y, eta):
    _, cdf, pdf, pdf1, pdf2, pdf3 = _probit_parts(y, eta)
    first = pdf3 * cdf**3 - 4 * pdf2 * cdf**2 * pdf
    return (first + 12 * pdf1 * cdf * pdf**2 - 3 * pdf1**2 * cdf**2 - 6 * pdf**4) / cdf**4


def normal_d1(y, eta, sigma):
    return (y - eta) / sigma**2


def normal_d2(y, eta, sigma):
    return -1 / sigma**2


def normal_higher(y, eta):
    return 0.0


POISSON = (poisson_d1, poisson_higher, poisson_higher, poisson_higher)
PROBIT = (probit_d1, probit_d2, probit_d3, probit_d4)  # for y of 0 or 1, without trials
NORMAL = (normal_d1, normal_d2, normal_higher, normal_higher)  # without precision weights
