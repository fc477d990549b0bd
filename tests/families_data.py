"""Small seeded data sets for every built-in family, well inside its range or at the end of it."""

import numpy as np
import pandas as pd
import pytest

from jaxglmm.families import lookup
from jaxglmm.families.catalogue import BUILT_IN

INSIDE = {"sigma": 0.7, "df": 5.0, "shape": 3.0, "size": 4.0, "dispersion": 0.8, "zero": 0.25}
INSIDE |= {
    "thresholds": np.array([-0.8, 0.6, 1.6]),
    "cutpoints": np.array([-1.2, 2.0]),
    "power": 1.4,
    "skew": 3.0,
    "tau": 0.5,
}
OWN_VALUES = {
    "generalized_poisson": {"dispersion": 1.8},
    "conway_maxwell_poisson": {"dispersion": 0.5},
    "ordinal_equidistant": {"thresholds": np.array([-0.8, 0.4, 1.6])},
    "ordinal_symmetric": {"thresholds": np.array([-1.2, -0.5, 0.8, 1.5])},
}
# Where these families turn into simpler ones. A beta's size, and a hurdle's zero, have no such end.
AT_THE_END = {"df": 1e9, "size": 1e9, "dispersion": 1e-9, "zero": 1e-12}
NO_END = {
    ("beta", "size"),
    ("ordered_beta", "size"),
    ("hurdle_poisson", "zero"),
    ("hurdle_negative_binomial", "zero"),
}
NO_END |= {(name, "dispersion") for name in ("tweedie", "generalized_poisson", "conway_maxwell_poisson")}
# Not every method takes a kink, so test_kinks.py has the others.
SMOOTH = [(name, next(iter(links))) for name, links in BUILT_IN.items() if not lookup(name).has_kinks]
# Each name with its first link, and each link's own special functions once more.
DISTINCT = [
    *SMOOTH,
    ("normal", "log"),
    ("binomial", "probit"),
    ("binomial", "cloglog"),
    ("ordinal", "probit"),
    ("ordinal", "cloglog"),
]
SERIES = ("tweedie", "conway_maxwell_poisson")  # each row sums over a hundred terms, so they are slow


def true_values(family):
    return {own.name: (INSIDE | OWN_VALUES.get(family.name, {}))[own.name] for own in family.parameters}


def each_family(*quick):
    """Those not named are slow."""
    cases = [
        pytest.param(name, link, marks=[] if name in quick and link != "cloglog" else pytest.mark.slow)
        for name, link in DISTINCT
    ]
    return pytest.mark.parametrize(("name", "link"), cases)


def simulate(name, link, seed, at_the_end=False, sd=0.6, levels=30):
    """Groups of 10 rows, and the keywords of their fit."""
    family, rng = lookup(name, link), np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.repeat(np.arange(levels), 10), "x": rng.normal(size=10 * levels)})
    eta = 0.5 * data.x.to_numpy() + rng.normal(0, sd, levels)[data.g] + 0.5 * (family.outcome != "ordinal")
    values = {
        key: AT_THE_END[key] if at_the_end and key in AT_THE_END and (name, key) not in NO_END else value
        for key, value in true_values(family).items()
    }
    if family.outcome == "nominal":
        values["eta_2"] = rng.normal(0, sd, levels)[data.g] - 0.5 * data.x.to_numpy()
    trials = {"trials": 6} if "trials" in family.columns else {}
    data["y"] = family.sample(rng, eta, **values, **trials)
    if name == "censored_normal":
        high = data.y.quantile(0.8)
        data["censored"], data["y"] = 1 * (data.y > high), data.y.clip(upper=high)
    return data, {"family": name, "link": link, **trials}
