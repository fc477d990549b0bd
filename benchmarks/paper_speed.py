"""The paper's own models: joint football, the calculus-size dropout model, and value-added models.

Football and value-added need JAXGLMM_DATA (see docs/testing.md). mvglmmRank and GPvam take minutes
each, and run where they are installed.
"""

import argparse
import os
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxglmm as jg
from benchmarks.cases import calculus
from benchmarks.packages import has_r_package, run_r
from benchmarks.report import first_and_repeat, machine, markdown, timed
from jaxglmm.marginal.methods import stages
from jaxglmm.runtime.devices import find_device
from jaxglmm.runtime.threads import blas_threads_for

# Seconds of earlier runs of the two peers on two AMD EPYC cores: a guide for when one is skipped.
RECORDED = {"football": 250.0, "R": 253.0, "G": 229.0}
MVGLMMRANK = """
library(mvglmmRank); games <- read.csv("data.csv")
games <- with(games, data.frame(home, away, home.response = home_score, away.response = away_score))
cat("\\n", system.time(mvglmmRank(games, "PB0", home.field = FALSE, verbose = FALSE))[["elapsed"]], NA)
"""
GPVAM = """
library(GPvam)
seconds <- system.time(fit <- GPvam(read.csv("data.csv"), ~ as.factor(year) + cont_var + 0,
                                    student.side = "{side}", tol1 = 1e-9, verbose = FALSE))[["elapsed"]]
cat("\\n", seconds, format(fit$loglik, nsmall = 4))
"""


def against(package: str, script: str, recorded: float, table: pd.DataFrame, ours, peers: list[str]) -> dict:
    first, repeat, result = first_and_repeat(ours)
    assert result.fit.converged
    row = {"first call, s": first, "repeat, s": repeat, "loglik": result.fit.loglik, "peer": package}
    if not (package in peers and has_r_package(package)):
        return row | {
            "peer": f"{package}: skipped",
            "recorded, s": recorded,
            "recorded / repeat": recorded / repeat,
        }
    seconds, loglik = pd.to_numeric(run_r(script, table).split(), errors="coerce")
    return row | {
        "peer, s": seconds,
        "peer's loglik": loglik,
        "peer / first": seconds / first,
        "peer / repeat": seconds / repeat,
    }


def published_data(folder: Path, device: str, peers: list[str]) -> pd.DataFrame:
    games, scores = pd.read_csv(folder / "football2012.csv"), pd.read_csv(folder / "vam_data.csv")

    def football():
        return jg.sports.rank(games, home_advantage=False, device=device)

    rows = {
        "joint football, fully exponential": against(
            "mvglmmRank", MVGLMMRANK, RECORDED["football"], games, football, peers
        )
    }
    for side in "RG":

        def value_added(side=side):
            fixed = "0 + C(year) + cont_var"
            return jg.value_added.fit(scores, score="y", fixed=fixed, student_effects=side, device=device)

        rows[f"generalized persistence, students in {side}"] = against(
            "GPvam", GPVAM.format(side=side), RECORDED[side], scores, value_added, peers
        )
    return pd.DataFrame(rows).T.rename_axis("With standard errors")


def iteration_of(fit: jg.Fit) -> Callable[[], object]:
    """One E step with its score, from a point nearby."""
    problem = fit._record.problem
    method, theta = stages(problem, fit._record.options)[-1], problem.coordinates.start
    near = problem.evaluate(1.02 * theta, method, None, 1e-4)
    return lambda: problem.evaluate(theta, method, near, 1e-4)


def calculus_size(device: str) -> pd.DataFrame:
    rows, fits = {}, []
    for method in ("fully_exponential", "corrected_mean", "first_order"):
        first, repeat, fit = first_and_repeat(lambda method=method: calculus().fit(method, device=device))
        assert fit.converged
        rows[method] = {"first call, s": first, "repeat, s": repeat}
        fits.append(fit)
    with jax.enable_x64(True), jax.default_device(find_device(device)), blas_threads_for(0):
        iterations = list(map(iteration_of, fits))
        # In turns, so that a busy moment slows all alike.
        seconds = np.median([[timed(iteration)[0] for iteration in iterations] for _ in range(51)], axis=0)
    for row, own in zip(rows.values(), seconds, strict=True):
        row["one iteration, ms"] = 1000 * own
    table = pd.DataFrame(rows).T.rename_axis("Calculus size, with standard errors")
    return table.assign(**{"iteration / first_order's": table.iloc[:, 2] / table.iloc[-1, 2]})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--peers", nargs="*", default=["mvglmmRank", "GPvam"])
    arguments = parser.parse_args()
    print(f"{machine()}\n\n{markdown(calculus_size(arguments.device))}\n", flush=True)
    if folder := os.environ.get("JAXGLMM_DATA"):
        print(markdown(published_data(Path(folder), arguments.device, arguments.peers)))
    else:
        print("JAXGLMM_DATA is not set: football and value-added are skipped")


if __name__ == "__main__":
    main()
