"""One small simulated model of each kind that a file of format 1 can hold."""

import numpy as np
import pandas as pd

import jaxglmm as jg
from tests.release.saved import log_logistic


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
