"""One small simulated model of each kind that a file can hold, and the numbers read from its fit."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxglmm as jg

FOLDER = Path(__file__).parents[1] / "saved" / "format_1"

# Two fitted levels and a new one.
NEW_ROWS = {
    "g": ["g00", "g07", "unseen"],
    "x": [-1.2, 0.3, 0.9],
    "visit": [1, 2, 4],
    "arm": ["a", "b", "b"],
}


@jg.family(
    params={"shape": "positive"},
    mean=lambda eta: jnp.exp(eta),
    sample=lambda rng, eta, shape: np.exp(rng.logistic(eta, 1 / shape)),
    support=lambda y: y > 0,
)
def log_logistic(y, eta, shape):
    z = shape * (jnp.log(y) - eta)
    return jnp.log(shape / y) + jg.special.log_sigmoid(z) + jg.special.log_sigmoid(-z)


def load(kind):
    return jg.load(FOLDER / f"{kind}.jaxglmm", families={"log_logistic": log_logistic})


def fits():
    """Each kind's name, and its fit."""
    rng = np.random.default_rng(11)
    names = np.array([f"g{number:02}" for number in range(16)])
    level, place = np.repeat(np.arange(16), 8), np.tile(np.arange(4), 32)
    table = pd.DataFrame({"g": names[level], "visit": place + 1, "x": rng.normal(size=128).round(2)})
    table["arm"] = rng.choice(["a", "b"], 128)
    table["subject"] = np.repeat(np.arange(32), 4)
    eta = 0.5 * table.x + rng.normal(0, 0.8, 16)[level]
    root = np.linalg.cholesky(0.6 ** np.abs(np.subtract.outer(range(4), range(4))))
    table = table.assign(
        y=eta + rng.normal(size=128) * np.where(table.arm == "a", 0.5, 1.2),
        by_visit=0.5 * table.x + (rng.normal(size=(16, 4)) @ root.T)[level, place] + rng.normal(0, 0.5, 128),
        serial=eta + (rng.normal(size=(32, 4)) @ root.T).ravel(),
        count=rng.poisson(np.exp(0.7 + 0.6 * eta + rng.normal(0, 0.4, 16)[level])),
        even=rng.binomial(6, 1 / (1 + np.exp(-0.5 * eta))),  # less dispersed than a Poisson count
        grade=np.digitize(eta + rng.logistic(size=128), [-1, 0, 1.2]),
        time=np.exp(rng.logistic(eta, 0.4)),
    )
    related = pd.DataFrame(np.kron(np.eye(4), np.full((4, 4), 0.5)) + 0.5 * np.eye(16), names, names)
    responses = {
        "y": jg.Response("y ~ x + (1 |shared| g)", table),
        "count": jg.Response("count ~ x + (1 |shared| g)", table, family="poisson"),
    }
    yield "joint", jg.Model(responses).fit()
    yield "structured", jg.fit("by_visit ~ x + (0 + C(visit) | g)", table, covariance={"g": "ar1"})
    errors = jg.Errors("ar1", "subject", "visit")
    yield "correlated_errors", jg.fit("serial ~ poly(x, 2) + (1 | g)", table, errors=errors, reml=True)
    yield "level_covariance", jg.fit("y ~ bs(x, df=4) + (1 | g)", table, level_covariance={"g": related})
    yield "parameter_formula", jg.fit("y ~ scale(x) + arm + (1 | g)", table, params={"sigma": "~ arm"})
    yield "ordinal", jg.fit("grade ~ x + (1 | g)", table, family="ordinal", method="laplace")
    yield "user_family", jg.fit("time ~ x + (1 | g)", table, family=log_logistic, method="laplace")
    yield "end_of_range", jg.fit("even ~ x + (1 | g)", table, family="negative_binomial", method="laplace")
    # Two groups with the same levels: only the sum of their variances is determined.
    yield "undetermined", jg.fit("y ~ x + (1 | g) + (1 |twin| g)", table)


def numbers(fit):
    """A fit's tables, by name, each as {label of a cell: value}."""
    tables = {
        "loglik": pd.Series([fit.loglik, fit.aic, fit.bic], ["loglik", "aic", "bic"]),
        "flags": pd.Series([fit.converged, fit.at_boundary], ["converged", "at_boundary"]),
        "coef": fit.coef,
        "se": fit.se,
        "family_params": fit.family_params,
        "family_params_se": fit.family_params_se,
        "variance_components": fit.variance_components,
    }
    for attribute in ("covariance", "error_covariance", "effects", "effect_se"):
        tables |= {f"{attribute}[{name}]": part for name, part in getattr(fit, attribute).items()}
    for effects in ("fitted", "average"):
        found = fit.predict(NEW_ROWS, effects=effects, interval=0.95)
        by_response = found if isinstance(found, dict) else {"": found}
        tables |= {f"predict[{effects}] {name}".strip(): part for name, part in by_response.items()}
    return {name: _cells(table) for name, table in tables.items()}


def _cells(table):
    if isinstance(table, pd.Series):
        return {str(row): float(value) for row, value in table.items()}
    return {
        f"{row} / {column}": float(value) for column, values in table.items() for row, value in values.items()
    }
