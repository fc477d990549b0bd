"""Families from many fields, in the JAX that comes naturally, with no starting values.

Each comes with simulated data, and with its density once more in SciPy. `by_grid` fits that on a fine grid,
and so shares no code with the package. The tests and notebooks/gallery.ipynb compare the two.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import gammaln, i0e, logsumexp
from jax.scipy.stats import binom, cauchy, norm, poisson
from scipy import optimize, special, stats

import jaxglmm as jg
from jaxglmm.families import Family


class Example(NamedTuple):
    family: Family
    draw: Callable[..., dict[str, np.ndarray]]  # (rng, eta, **params) -> the table's other columns
    log_density: Callable[..., np.ndarray]  # (columns, eta, **params), in SciPy
    params: dict[str, float]
    coef: tuple[float, float] = (0.5, 0.3)
    sd: float = 0.5
    shape: tuple[int, int] = (40, 10)  # levels, and rows in each
    formula: str = "y ~ x + (1 | g)"

    def table(self, seed: int = 0) -> pd.DataFrame:
        rng, g = np.random.default_rng(seed), np.arange(self.shape[0]).repeat(self.shape[1])
        x, effects = rng.normal(size=len(g)), rng.normal(0, self.sd, self.shape[0])
        eta = self.coef[0] + self.coef[1] * x + effects[g]
        return pd.DataFrame({"g": g, "x": x, **self.draw(rng, eta, **self.params)})


GALLERY: dict[str, Example] = {}


def example(*arguments: Any, **options: Any) -> Callable[[Family], Family]:
    def add(family: Family) -> Family:
        GALLERY[family.name] = Example(family, *arguments, **options)
        return family

    return add


def by_grid(case: Example, table: pd.DataFrame, points: int = 601) -> tuple[pd.DataFrame, float]:
    """Estimates with standard errors, and the log-likelihood, by a search from the true values."""
    columns = {name: table[name].to_numpy(float)[:, None] for name in table}
    z, firsts = np.linspace(-6.5, 6.5, points), np.flatnonzero(np.diff(table.g, prepend=-1))
    log_weights = stats.norm.logpdf(z) + np.log(z[1] - z[0])

    def loglik(values: np.ndarray) -> float:
        eta = values[0] + values[1] * columns["x"] + values[2] * z
        with np.errstate(all="ignore"):
            rows = case.log_density(columns, eta, **dict(zip(case.params, values[3:], strict=True)))
            by_level = np.add.reduceat(np.where(np.isnan(rows), -1e6, np.maximum(rows, -1e6)), firsts)
        return special.logsumexp(by_level + log_weights, axis=1).sum()

    truth = np.array([*case.coef, case.sd, *case.params.values()])
    units = np.diag(_curvature(loglik, truth, 0.02 * np.abs([case.sd] * 2 + [*truth[2:]]))) ** -0.5
    # Steps of a tenth of a standard error, since on a grid a kink leaves small ripples.
    found = optimize.minimize(
        lambda move: -loglik(truth + units * move),
        0 * truth,
        jac=lambda move: [
            (loglik(truth + units * (move - step)) - loglik(truth + units * (move + step))) / 0.2
            for step in 0.1 * np.eye(len(truth))
        ],
        tol=2e-3,
    )
    best = truth + units * found.x
    errors = np.sqrt(np.diag(np.linalg.inv(_curvature(loglik, best, 0.2 * units))))
    return pd.DataFrame({"estimate": best, "se": errors}, ["Intercept", "x", "sd", *case.params]), -found.fun


def _curvature(loglik: Callable[[np.ndarray], float], at: np.ndarray, steps: np.ndarray) -> np.ndarray:
    moves, matrix = np.diag(steps), np.zeros((len(at), len(at)))
    for a, b in zip(*np.triu_indices(len(at)), strict=True):
        corners = [i * j * loglik(at + i * moves[a] + j * moves[b]) for i in (1, -1) for j in (1, -1)]
        matrix[a, b] = matrix[b, a] = -sum(corners) / (4 * steps[a] * steps[b])
    return matrix


def by_package(case: Example, table: pd.DataFrame, **options: Any) -> tuple[pd.DataFrame, jg.Fit]:
    """The same table as `by_grid` gives, from a fit with default arguments."""
    fit = jg.fit(case.formula, table, family=case.family, **options)
    sd = fit.variance_components.iloc[1]
    estimates = [*fit.coef, sd.estimate, *fit.family_params[[*case.params]]]
    errors = [*fit.se, sd.se, *fit.family_params_se[[*case.params]]]
    return pd.DataFrame({"estimate": estimates, "se": errors}, ["Intercept", "x", "sd", *case.params]), fit


# --- Periodic, and with several peaks


@example(
    lambda rng, eta, kappa: {"y": rng.vonmises(eta, kappa)},
    lambda d, eta, kappa: kappa * (np.cos(d["y"] - eta) - 1) - np.log(2 * np.pi * special.i0e(kappa)),
    {"kappa": 4.0},
    coef=(2.9, 0.3),
)
@jg.family(params={"kappa": "positive"})
def von_mises(y, eta, kappa):
    """Directions of flight, with a mean near the cut at pi."""
    return kappa * jnp.cos(y - eta) - jnp.log(2 * jnp.pi * i0e(kappa)) - kappa


@example(
    lambda rng, eta, scale: {"y": eta + scale * rng.standard_cauchy(len(eta))},
    lambda d, eta, scale: stats.cauchy.logpdf(d["y"], eta, scale),
    {"scale": 8.0},
    coef=(6563.0, 3.0),
    sd=6.0,
)
@jg.family(params={"scale": "positive"})
def lorentzian(y, eta, scale):
    """A spectral line's position, far from zero, with a peak of the likelihood at every outlier."""
    return cauchy.logpdf(y, eta, scale)


@example(
    lambda rng, eta, share, gap, sigma: {"y": rng.normal(eta + gap * (rng.random(len(eta)) < share), sigma)},
    lambda d, eta, share, gap, sigma: np.log(
        (1 - share) * stats.norm.pdf(d["y"], eta, sigma) + share * stats.norm.pdf(d["y"], eta + gap, sigma)
    ),
    {"share": 0.3, "gap": 4.0, "sigma": 0.7},
)
@jg.family(params={"share": "unit", "gap": "positive", "sigma": "positive"})
def two_normals(y, eta, share, gap, sigma):
    """Responders mixed with others."""
    return jnp.logaddexp(
        jnp.log1p(-share) + norm.logpdf(y, eta, sigma), jnp.log(share) + norm.logpdf(y, eta + gap, sigma)
    )


# --- Piecewise, and with kinks


def _two_piece(rng, eta, left, right, draw):
    is_right = rng.random(len(eta)) < right / (left + right)
    return {"y": eta + np.abs(draw(size=len(eta))) * np.where(is_right, right, -left)}


@example(
    lambda rng, eta, sigma: _two_piece(rng, eta, 3 * sigma, sigma, rng.normal),
    lambda d, eta, sigma: (
        stats.norm.logpdf((d["y"] - eta) / np.where(d["y"] > eta, sigma, 3 * sigma)) - np.log(2 * sigma)
    ),
    {"sigma": 0.5},
    shape=(100, 4),
)
@jg.family(params={"sigma": "positive"})
def expectile(y, eta, sigma):
    """The 0.9 expectile. Its third and fourth derivatives are zero, yet it is not normal."""
    r = (y - eta) / sigma
    return -jnp.where(r > 0, 1.0, 1 / 9) * r * r / 2 - jnp.log(2 * sigma * jnp.sqrt(2 * jnp.pi))


@example(
    lambda rng, eta, sigma: _two_piece(rng, eta, sigma / 0.25, sigma / 0.75, rng.exponential),
    lambda d, eta, sigma: stats.laplace_asymmetric.logpdf(d["y"], 3**0.5, eta, sigma / 0.1875**0.5),
    {"sigma": 0.3},
)
@jg.family(params={"sigma": "positive"})
def upper_quartile(y, eta, sigma):
    """Quantile regression, which has a kink where eta equals y."""
    r = (y - eta) / sigma
    return jnp.log(0.1875 / sigma) - r * (0.75 - (r < 0))


def _draw_in_a_tube(rng, eta, sigma):
    size = len(eta)
    distance = np.where(
        rng.random(size) < 1 / (1 + sigma), rng.random(size), 1 + rng.exponential(sigma, size)
    )
    return {"y": eta + rng.choice([-1, 1], size) * distance}


@example(
    _draw_in_a_tube,
    lambda d, eta, sigma: -np.clip(np.abs(d["y"] - eta) - 1, 0, None) / sigma - np.log(2 + 2 * sigma),
    {"sigma": 0.6},
)
@jg.family(params={"sigma": "positive"})
def insensitive(y, eta, sigma):
    """The loss of support vector regression: flat within a tolerance of 1, and so with two kinks."""
    return -jnp.maximum(jnp.abs(y - eta) - 1, 0) / sigma - jnp.log(2 + 2 * sigma)


# --- Supports that move with the parameters


@example(
    lambda rng, eta, sigma, xi: {"y": stats.genextreme.rvs(-xi, eta, sigma, random_state=rng)},
    lambda d, eta, sigma, xi: stats.genextreme.logpdf(d["y"], -xi, eta, sigma),
    {"sigma": 2.0, "xi": -0.2},
    coef=(30.0, 1.0),
    sd=2.0,
)
@jg.family(params={"sigma": "positive", "xi": "free"})
def extreme_value(y, eta, sigma, xi):
    """Annual maxima at many stations."""
    t = 1 + xi * (y - eta) / sigma
    return jnp.where(t > 0, -jnp.log(sigma) - (1 + 1 / xi) * jnp.log(t) - t ** (-1 / xi), -jnp.inf)


@example(
    lambda rng, eta, xi: {"y": stats.genpareto.rvs(xi, 0, np.exp(eta), random_state=rng)},
    lambda d, eta, xi: stats.genpareto.logpdf(d["y"], xi, 0, np.exp(eta)),
    {"xi": -0.2},
    coef=(3.0, 0.3),
)
@jg.family(params={"xi": "free"})
def generalized_pareto(y, eta, xi):
    """Excesses over a threshold. Beyond its support the formula gives NaN."""
    return -eta - (1 + 1 / xi) * jnp.log1p(xi * y * jnp.exp(-eta))


# --- Sums and differential equations


def _draw_visits(rng, eta, p):
    present = rng.poisson(np.exp(eta))
    return {name: rng.binomial(present, p) for name in ("y", "y2", "y3")}


def _summed_over_abundance(d, eta, p):
    n = np.arange(80)
    seen = np.exp(
        sum(stats.binom.logpmf(d[name], n, p) for name in ("y", "y2", "y3")) - special.gammaln(n + 1)
    )
    return np.log(np.polynomial.polynomial.polyval(np.exp(eta), seen.T[:, :, None], False)) - np.exp(eta)


@example(_draw_visits, _summed_over_abundance, {"p": 0.4}, coef=(1.5, 0.4), shape=(40, 5))
@jg.family(params={"p": "unit"})
def n_mixture(y, eta, p, y2, y3):
    """Three counts of an unknown number of animals, each seen with probability p."""
    n, counts = jnp.arange(80), jnp.stack([y, y2, y3])
    return logsumexp(poisson.logpmf(n, jnp.exp(eta)) + binom.logpmf(counts[:, None], n, p).sum(0))


def _concentration(time, eta, km):
    """The solution of dc/dt = -exp(eta) c / (km + c) from c = 10, by Wright's function."""
    return km * special.wrightomega(np.log(10 / km) + (10 - np.exp(eta) * time) / km)


def _draw_concentrations(rng, eta, km, sigma):
    time = np.resize([0.5, 1, 2, 4, 6, 8], len(eta))
    return {"y": rng.normal(_concentration(time, eta, km), sigma), "time": time}


@example(
    _draw_concentrations,
    lambda d, eta, km, sigma: stats.norm.logpdf(d["y"], _concentration(d["time"], eta, km), sigma),
    {"km": 4.0, "sigma": 0.3},
    coef=(0.5, 0.1),
    sd=0.3,
    shape=(30, 6),
)
@jg.family(params={"km": "positive", "sigma": "positive"})
def elimination(y, eta, km, sigma, time):
    """Michaelis and Menten's elimination of a drug, by twenty steps of Runge and Kutta's method."""
    h = time / 20

    def rate(c):
        return -jnp.exp(eta) * c / (km + c)

    def step(c, _):
        k1 = rate(c)
        k2 = rate(c + h * k1 / 2)
        k3 = rate(c + h * k2 / 2)
        return c + h * (k1 + 2 * k2 + 2 * k3 + rate(c + h * k3)) / 6, None

    return norm.logpdf(y, jax.lax.scan(step, 10.0, length=20)[0], sigma)


# --- Censoring, and vectors with gaps


def _draw_lifetimes(rng, eta, shape):
    time = rng.gamma(shape, np.exp(eta) / shape)
    return {"y": np.minimum(time, 2.5), "working": 1.0 * (time > 2.5)}


def _gamma_or_its_tail(d, eta, shape):
    lifetime = stats.gamma(shape, scale=np.exp(eta) / shape)
    return np.where(d["working"], lifetime.logsf(d["y"]), lifetime.logpdf(d["y"]))


@example(_draw_lifetimes, _gamma_or_its_tail, {"shape": 2.0})
@jg.family(params={"shape": "positive"})
def gamma_lifetime(y, eta, shape, working):
    """Parts of which some still work when the test ends."""
    z = y * shape * jnp.exp(-eta)
    density = shape * jnp.log(z) - z - gammaln(shape) - jnp.log(y)
    return jnp.where(working, jg.special.log_gammaincc(shape, z), density)


def _draw_surveys(rng, eta, p):
    seen = 1.0 * rng.binomial(rng.random(len(eta)) < special.expit(eta), p, (4, len(eta)))
    seen[1:][rng.random((3, len(eta))) < 0.2] = np.nan
    return dict(zip("abcd", seen, strict=True))


def _occupied_or_empty(d, eta, p):
    visits = np.array([d[name] for name in "abcd"])
    seen, missed = np.nansum(visits, axis=0), np.nansum(1 - visits, axis=0)
    return np.log(special.expit(eta) * p**seen * (1 - p) ** missed + special.expit(-eta) * (seen == 0))


@example(_draw_surveys, _occupied_or_empty, {"p": 0.5}, sd=1.0, formula="cbind(a, b, c, d) ~ x + (1 | g)")
@jg.family(params={"p": "unit"}, vector=True)
def occupancy(y, eta, p, observed):
    """Whether a species was seen on each of up to four visits to a site, where it may or may not live."""
    if_occupied = jnp.prod(jnp.where(observed, p**y * (1 - p) ** (1 - y), 1.0))
    return jnp.log(jax.nn.sigmoid(eta) * if_occupied + jax.nn.sigmoid(-eta) * (jnp.sum(y * observed) == 0))


# --- Closed forms


@example(
    lambda rng, eta, sigma, tau: {"y": rng.normal(eta, sigma) + rng.exponential(tau, len(eta))},
    lambda d, eta, sigma, tau: stats.exponnorm.logpdf(d["y"], tau / sigma, eta, sigma),
    {"sigma": 40.0, "tau": 120.0},
    coef=(450.0, 20.0),
    sd=50.0,
)
@jg.family(params={"sigma": "positive", "tau": "positive"})
def ex_gaussian(y, eta, sigma, tau):
    """Reaction times in milliseconds."""
    z = (y - eta) / sigma - sigma / tau
    return -jnp.log(tau) + (eta - y) / tau + sigma**2 / (2 * tau**2) + norm.logcdf(z)


@example(
    lambda rng, eta, b: {"y": (1 - rng.random(len(eta)) ** (1 / b)) ** np.exp(-eta)},
    lambda d, eta, b: stats.beta.logpdf(d["y"] ** np.exp(eta), 1, b) + eta + np.expm1(eta) * np.log(d["y"]),
    {"b": 3.0},
)
@jg.family(params={"b": "positive"})
def kumaraswamy(y, eta, b):
    """How full reservoirs are."""
    a = jnp.exp(eta)
    return jnp.log(a * b) + (a - 1) * jnp.log(y) + (b - 1) * jnp.log1p(-(y**a))


@example(
    lambda rng, eta, lapse: {"y": rng.binomial(20, 0.5 + (0.5 - lapse) * special.ndtr(eta))},
    lambda d, eta, lapse: stats.binom.logpmf(d["y"], 20, 0.5 + (0.5 - lapse) * special.ndtr(eta)),
    {"lapse": 0.04},
    coef=(0.5, 1.5),
)
@jg.family(params={"lapse": (0, 0.5)})
def psychometric(y, eta, lapse):
    """Right answers in twenty forced choices between two, with lapses of attention."""
    return binom.logpmf(y, 20, 0.5 + (0.5 - lapse) * norm.cdf(eta))


@example(
    lambda rng, eta: {"y": rng.zipf(1 + np.exp(eta))},
    lambda d, eta: -(1 + np.exp(eta)) * np.log(d["y"]) - np.log(special.zeta(1 + np.exp(eta))),
    {},
)
@jg.family
def power_law(y, eta):
    """Sizes of cascades, by Zipf's law."""
    return -(1 + jnp.exp(eta)) * jnp.log(y) - jnp.log(jax.scipy.special.zeta(1 + jnp.exp(eta), 1.0))


@example(
    lambda rng, eta, shape: {"y": stats.nakagami.rvs(shape, scale=np.exp(eta), random_state=rng)},
    lambda d, eta, shape: stats.nakagami.logpdf(d["y"], shape, scale=np.exp(eta)),
    {"shape": 2.5},
    coef=(-9.0, 0.3),
)
@jg.family(params={"shape": "positive"})
def nakagami(y, eta, shape):
    """Amplitudes of a fading radio signal, in volts and so tiny."""
    z = shape * (y * jnp.exp(-eta)) ** 2
    return jnp.log(2 / y) + shape * jnp.log(z) - z - gammaln(shape)
