"""The fits that the releases saved, and the numbers read from them."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxglmm as jg
from jaxglmm.fitted import record_of

FOLDER = Path(__file__).parents[1] / "saved"

# Two fitted levels and a new one.
NEW_ROWS = {
    "g": ["g00", "g07", "unseen"],
    "x": [-1.2, 0.3, 0.9],
    "visit": [1, 2, 4],
    "arm": ["a", "b", "b"],
    "exposure": [1.0, 2.0, 0.5],
    "lost": [0, 0, 0],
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


@jg.covariance.structure(start=[1.0, 0.3])
def sds_two_to_one(theta):
    sd, correlation = theta[0] * jnp.array([1.0, 0.5]), jnp.sin(theta[1])
    return jnp.outer(sd, sd) * jnp.array([[1.0, correlation], [correlation, 1.0]])


def path_of(version, kind):
    return FOLDER / f"format_{version}" / f"{kind}.jaxglmm"


def load(path):
    families = {"log_logistic": log_logistic, "censored_log_logistic": jg.families.censored(log_logistic)}
    return jg.load(path, families=families, structures={"sds_two_to_one": sds_two_to_one})


def numbers(fit, version):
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
    is_partial = record_of(fit).design.is_partial  # intervals need the rows of all processes
    for effects in ("fitted", "average"):
        found = fit.predict(NEW_ROWS, effects=effects, interval=None if is_partial else 0.95)
        by_response = found if isinstance(found, dict) else {"": found}
        tables |= {f"predict[{effects}] {name}".strip(): part for name, part in by_response.items()}
    if version >= 2:
        tables |= _since_format_2(fit)
    return {name: _cells(table) for name, table in tables.items()}


def _since_format_2(fit):
    tables = {
        "counts": pd.Series([fit.n_obs, fit.n_dropped, fit.n_params], ["n_obs", "n_dropped", "n_params"]),
        "details": pd.Series({key: value for key, value in fit.details.items() if isinstance(value, float)}),
    }
    for attribute in ("loadings", "scores", "score_se"):
        tables |= {f"{attribute}[{name}]": part for name, part in getattr(fit, attribute).items()}
    if "arm[T.b]" in fit.coef:
        tables["marginal_means"] = fit.marginal_means("arm")[["estimate", "se"]]
        tables["anova"] = fit.anova(type=3)[["statistic"]]
    return tables


def _cells(table):
    if isinstance(table, pd.Series):
        return {str(row): float(value) for row, value in table.items()}
    return {
        f"{row} / {column}": float(value) for column, values in table.items() for row, value in values.items()
    }
