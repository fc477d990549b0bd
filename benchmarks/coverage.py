"""How often the default fit's 95% intervals hold the true value, in six designs."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxglmm as jg
from benchmarks.report import markdown
from jaxglmm.families import lookup

BETWEEN, WITHIN = 0.5, 0.3  # the true coefficients of a treatment of levels, and of a covariate of rows


class Design(NamedTuple):
    family: str
    levels: int
    rows: int  # of each level
    sd: float
    intercept: float = 0.0
    terms: str = "(1 | a)"
    values: dict[str, Any] | None = None


DESIGNS = {
    "Normal growth curves": Design("normal", 30, 6, 1.0, terms="(1 + x | a)", values={"sigma": 1.0}),
    "Binary, small clusters": Design("binomial", 150, 3, 2.0, intercept=-1.0),
    "Binary, crossed with 20 items": Design("binomial", 40, 20, 1.0, terms="(1 | a) + (1 | item)"),
    "Negative binomial, in 15 sites": Design(
        "negative_binomial", 60, 5, 0.7, 0.5, "(1 | site) + (1 | a)", {"size": 3.0}
    ),
    "Ordinal": Design("ordinal", 60, 5, 1.5, values={"thresholds": np.array([-1.0, 0.3, 1.6])}),
    "Zero-inflated Poisson": Design("zero_inflated_poisson", 40, 10, 0.7, 1.0, values={"zero": 0.25}),
}


def draw(design: Design, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    a, item = np.divmod(np.arange(design.levels * design.rows), design.rows)
    table = pd.DataFrame({"a": a, "item": item, "site": a // 4, "arm": a % 2, "x": rng.normal(size=len(a))})
    main, second = design.sd * rng.normal(size=(2, design.levels))
    others = {"+ x |": second[a] * table.x, "item": second[item], "site": second[table.site]}
    eta = design.intercept + BETWEEN * table.arm + WITHIN * table.x + main[a]
    eta += 0.5 * sum(part for key, part in others.items() if key in design.terms)
    return table.assign(y=lookup(design.family).sample(rng, eta.to_numpy(), **design.values or {}))


def run(design: Design, seed: int) -> dict[str, bool]:
    """A fit that fails, or an estimate that has no interval, counts as a miss."""
    truth = pd.Series({"arm": BETWEEN, "x": WITHIN, "a: sd(Intercept)": design.sd})
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = jg.fit(f"y ~ arm + x + {design.terms}", draw(design, seed), family=design.family)
    limits = fit.confint() if fit.converged else pd.DataFrame(columns=["lower", "upper"], dtype=float)
    limits = limits.reindex(truth.index)
    covers = (limits.lower <= truth) & (truth <= limits.upper)
    return {**covers, "not converged": not fit.converged, "warned": bool(caught)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    with ProcessPoolExecutor(arguments.jobs, get_context("spawn")) as pool:
        shares = {
            name: pd.DataFrame(pool.map(partial(run, design), range(arguments.runs), chunksize=25)).mean()
            for name, design in DESIGNS.items()
        }
    print(markdown(100 * pd.DataFrame(shares).T.rename_axis("%"), 1))


if __name__ == "__main__":
    main()
