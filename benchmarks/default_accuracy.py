"""How far the default fit lies from exact maximum likelihood, on seeded models with few rows a level.

The exact answer is that of quadrature, or for crossed designs of monte_carlo with another seed and a
smaller error. An estimate is right if it is within 0.1 standard errors or 2%.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd

import jaxglmm as jg
from benchmarks.report import markdown
from jaxglmm.families import lookup

OUTCOMES = {
    "binary": ("binomial", 0.0),
    "rare binary": ("binomial", -2.0),
    "ordinal": ("ordinal", 0.0),
    "low counts": ("poisson", -1.0),
}
DESIGNS = ["one factor"] * 11 + ["nested"] * 6 + ["crossed"] * 3  # by seed, in turn
TERMS = {"one factor": "(1 | g)", "nested": "(1 | h) + (1 | g)", "crossed": "(1 | h) + (1 | g)"}
REFERENCE_ERROR = 0.015


def draw(seed: int) -> tuple[dict, jg.Model]:
    rng = np.random.default_rng(seed)
    design, outcome = DESIGNS[seed % len(DESIGNS)], str(rng.choice(list(OUTCOMES)))
    rows, sd = int(rng.integers(2, 13)), rng.uniform(0.5, 3)
    levels = int(rng.integers(30, 61 if design == "crossed" else 121))
    g = np.repeat(np.arange(levels), rows)
    h = g // 4 if design == "nested" else rng.permutation(len(g)) % max(len(g) // 12, 8)
    x, (family, intercept) = rng.normal(size=len(g)), OUTCOMES[outcome]
    eta = intercept + 0.5 * x + sd * rng.normal(size=levels)[g]
    if design != "one factor":
        eta += rng.uniform(0.5, 1.5) * rng.normal(size=h.max() + 1)[h]
    thresholds = {"thresholds": np.array([-1.0, 0.0, 1.5])} if family == "ordinal" else {}
    data = {"y": lookup(family).sample(rng, eta, **thresholds), "x": x, "g": g, "h": h}
    model = jg.Model({"y": jg.Response(f"y ~ x + {TERMS[design]}", data, family=family)})
    return {"seed": seed, "design": design, "outcome": outcome, "rows": rows, "sd": sd}, model


def estimates(fit: jg.Fit) -> tuple[np.ndarray, np.ndarray]:
    variances = fit.variance_components.filter(like="var(", axis=0)
    values = np.concatenate([fit.coef, fit.family_params, variances.estimate])
    return values, np.concatenate([fit.se, fit.family_params_se, variances.se])


def is_right(fit: jg.Fit, exact: jg.Fit) -> bool:
    """A variance at zero has no standard error, so there the other fit's is taken."""
    (values, own_errors), (truth, errors) = estimates(fit), estimates(exact)
    errors = np.nan_to_num(np.where(np.isnan(errors), own_errors, errors))
    return fit.converged and bool(
        np.all(np.abs(values - truth) <= np.maximum(0.1 * errors, 0.02 * np.abs(truth)))
    )


def run(seed: int) -> dict:
    case, model = draw(seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = model.fit()
    with warnings.catch_warnings(action="ignore"):
        paper = fit if fit.method == "fully_exponential" else model.fit("fully_exponential")
        is_crossed = case["design"] == "crossed"
        exact = (
            model.fit("monte_carlo", seed=1, tolerance=REFERENCE_ERROR)
            if is_crossed
            else model.fit("quadrature")
        )
    ending = "right" if is_right(fit, exact) else "wrong, with a warning" if caught else "wrong, in silence"
    return case | {
        "method": fit.method,
        "ending": ending if exact.converged else "no exact answer",
        "warned": bool(caught),
        "paper's is right": is_right(paper, exact),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=500)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--designs", nargs="*", default=list(TERMS))
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.models)
    with ProcessPoolExecutor(arguments.jobs, get_context("spawn")) as pool:
        results = pd.DataFrame(
            pool.map(run, [seed for seed in seeds if DESIGNS[seed % len(DESIGNS)] in arguments.designs])
        )
    for column in ("ending", "method", "paper's is right", "warned"):
        print(markdown(pd.crosstab(results[column], results.design, margins=True)), end="\n\n")
    print(markdown(results[results.ending != "right"], 2))


if __name__ == "__main__":
    main()
