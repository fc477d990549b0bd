"""Seeded random models for the stress run: families, designs, sizes and variances from zero to large."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import jaxglmm as jg
from jaxglmm.families import lookup

# (family, link, intercept, the family's values, glmmTMB's arguments where it has the same model)
FAMILIES: list[tuple[str, str | None, float, dict[str, Any], str | None]] = [
    ("normal", None, 5.0, {"sigma": 1.0}, "family = gaussian"),
    ("binomial", "logit", -0.5, {}, "family = binomial"),
    ("binomial", "probit", 0.2, {}, "family = binomial('probit')"),
    ("binomial", "cloglog", -1.0, {"trials": 5}, "family = binomial('cloglog'), weights = trials"),
    ("poisson", None, 0.5, {}, "family = poisson"),
    ("negative_binomial", None, 1.0, {"size": 3.0}, "family = nbinom2"),
    ("negative_binomial_1", None, 1.0, {"dispersion": 1.0}, "family = nbinom1"),
    ("gamma", None, 2.0, {"shape": 3.0}, "family = Gamma('log')"),
    ("beta", None, 0.0, {"size": 30.0}, "family = beta_family"),
    ("beta_binomial", None, 0.0, {"size": 8.0, "trials": 10}, "family = betabinomial, weights = trials"),
    ("zero_inflated_poisson", None, 1.0, {"zero": 0.2}, "family = poisson, ziformula = ~1"),
    ("truncated_poisson", None, 1.0, {}, "family = truncated_poisson"),
    (
        "hurdle_negative_binomial",
        None,
        1.5,
        {"zero": 0.3, "size": 3.0},
        "family = truncated_nbinom2, ziformula = ~1",
    ),
    ("student_t", None, 0.0, {"sigma": 1.0, "df": 5.0}, None),
    ("lognormal", None, 1.0, {"sigma": 0.5}, None),
    ("weibull", None, 0.0, {"shape": 1.5}, None),
    ("inverse_gaussian", None, 0.0, {"shape": 5.0}, None),
    ("ordinal", "logit", 0.0, {"thresholds": np.array([-1.0, 0.3, 1.5])}, None),
]
# name: (random terms, structures, glmmTMB's terms)
DESIGNS: dict[str, tuple[str, dict[str, Any], str | None]] = {
    "intercept": ("(1 | a)", {}, "(1 | a)"),
    "slope": ("(1 + x | a)", {}, "(1 + x | a)"),
    "independent slope": ("(1 + x || a)", {}, "diag(1 + x | a)"),
    "crossed": ("(1 | a) + (1 | b)", {}, "(1 | a) + (1 | b)"),
    "nested": ("(1 | top) + (1 | a)", {}, "(1 | top) + (1 | a)"),
    "multiple membership": ("(1 | mm(a, other))", {}, None),
    "ar1": ("(0 + C(visit) | a)", {"a": "ar1"}, "ar1(0 + factor(visit) | a)"),
    "compound symmetry": ("(0 + C(visit) | a)", {"a": "compound_symmetry"}, None),
    "reduced rank": ("(0 + C(visit) | a)", {"a": jg.covariance.reduced_rank(1)}, None),
    "joint with normal": ("(1 |a| a)", {}, None),
}
METHODS = ["first_order", "corrected_mean", "fully_exponential", "laplace", "ep", "quadrature"]
SDS = [0.0, 0.1, 0.5, 1.0, 2.0, 3.0]
_NO_QUADRATURE = ("crossed", "nested", "multiple membership")


@dataclass(frozen=True)
class Case:
    seed: int
    family: str
    design: str
    method: str
    sd: float
    table: pd.DataFrame
    peer_call: str | None

    def model(self) -> jg.Model:
        _, link, _, values, _ = FAMILIES[self.seed % len(FAMILIES)]
        terms, structures, _ = DESIGNS[self.design]
        trials = "trials" if "trials" in values else None
        responses = {
            "y": jg.Response(f"y ~ x + {terms}", self.table, family=self.family, link=link, trials=trials)
        }
        if self.design == "joint with normal":
            responses["z"] = jg.Response(f"z ~ 1 + {terms}", self.table)
        return jg.Model(responses, covariance=structures)


def make_case(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    family, link, intercept, values, peer_family = FAMILIES[seed % len(FAMILIES)]
    design, sd = str(rng.choice(list(DESIGNS))), float(rng.choice(SDS))
    method = str(rng.choice(METHODS[:-1] if design in _NO_QUADRATURE else METHODS))
    is_large = design in ("intercept", "crossed") and rng.random() < 0.3
    by_visit = "visit" in DESIGNS[design][0]
    levels = (
        300
        if is_large
        else int(rng.integers(5, 11))
        if by_visit
        else int(rng.integers(5, 17 if design in ("slope", "independent slope", "joint with normal") else 33))
    )
    rows = 3000 if is_large else levels * int(rng.choice([6, 12, 30] if by_visit else [2, 3, 6, 15]))
    a, x = np.arange(rows) % levels, rng.normal(size=rows)
    table = pd.DataFrame({"x": x, "a": a, "b": rng.integers(0, 12, rows), "top": a % 4})
    table = table.assign(other=rng.integers(0, levels, rows), visit=np.arange(rows) // levels % 3)
    effects = sd * rng.normal(size=(4, max(levels, 12)))
    second = {
        "slope": 0.4 * (effects[0] + effects[1])[a] * x,
        "independent slope": 0.4 * effects[1][a] * x,
        "crossed": 0.5 * effects[1][table.b],
        "nested": 0.5 * effects[1][table.top],
        "multiple membership": effects[0][table.other],
    }.get(design, 0.5 * effects[1 + table.visit, a] if by_visit else 0.0)
    eta = intercept + 0.4 * x + effects[0][a] + second
    by_row = {name: value if np.ndim(value) else np.full(rows, value) for name, value in values.items()}
    table["y"] = lookup(family, link).sample(rng, eta, **by_row)
    if family == "beta":
        table["y"] = table.y.clip(1e-9, 1 - 1e-9)
    table = table.assign(
        z=0.7 * effects[0][a] + 0.7 * effects[1][a] + rng.normal(size=rows), trials=values.get("trials", 1)
    )
    peer_terms = DESIGNS[design][2]
    outcome = "y / trials" if "trials" in values else "y"
    peer_call = peer_family and peer_terms and f"glmmTMB({outcome} ~ x + {peer_terms}, data, {peer_family})"
    return Case(seed, family, design, method, sd, table, peer_call)
