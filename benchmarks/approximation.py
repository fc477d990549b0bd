"""How far each method's variance lies from exact maximum likelihood, and when the fit warns of it.

One grouping factor, so that quadrature gives the exact answer.
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxglmm as jg
from benchmarks.report import markdown

METHODS = ["first_order", "corrected_mean", "fully_exponential", "laplace", "ep"]
OUTCOMES = {
    "binary, even": ("binomial", 0.0),
    "binary, rare": ("binomial", -2.0),
    "counts, low": ("poisson", -1.0),
}
LEVELS = 40


def one_run(rng: np.random.Generator, outcome: str, rows: int, sd: float) -> list[dict]:
    family, intercept = OUTCOMES[outcome]
    g, x = np.repeat(np.arange(LEVELS), rows), rng.normal(size=LEVELS * rows)
    eta = intercept + 0.5 * x + sd * rng.normal(size=LEVELS)[g]
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.random(len(g)) < expit(eta)
    model = jg.Model({"y": jg.Response("y ~ x + (1 | g)", {"y": y, "x": x, "g": g}, family=family)})
    exact = model.fit("quadrature")
    variance, se = exact.variance_components.loc["g"].iloc[0]
    if not exact.converged or exact.at_boundary:
        return []
    records = []
    for method in METHODS:
        fit = model.fit(method)
        found = fit.covariance["g"].iloc[0, 0] if fit.converged else np.nan
        records.append(
            {"outcome": outcome, "rows": rows, "sd": sd, "method": method, "ratio": found / variance}
            | {"errors": abs(found - variance) / se, "warned": any("method" in note for note in fit.notes)}
            | fit.details
        )
    return records


def simulate(runs: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    cells = product(OUTCOMES, [2, 4, 12], [1.0, 2.0, 3.0], range(runs))
    with warnings.catch_warnings(action="ignore"):
        return pd.DataFrame([record for *cell, _ in cells for record in one_run(rng, *cell)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20, help="for each cell")
    results = simulate(parser.parse_args().runs)
    print("Median of the variance over the exact one, among converged fits\n")
    print(markdown(results.pivot_table("ratio", ["outcome", "rows", "sd"], "method", "median")[METHODS], 2))
    off = (results.ratio - 1).abs()
    results["fit"] = np.select(
        [off.isna(), off < 0.1, (off > 0.25) & (results.errors > 0.25)],
        ["not converged", "within 10%", "off by 25% and 0.25 s.e."],
        "between",
    )
    print("\nShare of fits that warn (and their number)\n")
    rates = results.groupby(["fit", "method"]).warned.agg(
        lambda warned: f"{warned.mean():.0%} ({len(warned)})"
    )
    print(markdown(rates.unstack(fill_value="-")[METHODS]))


if __name__ == "__main__":
    main()
