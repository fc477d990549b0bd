"""Fit seeded random models. Each must end converged or with a named reason, and never below glmmTMB."""

import argparse
import subprocess
import tempfile
import time
import traceback
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from tqdm import tqdm

import jaxglmm as jg
from benchmarks.packages import has_r_package
from benchmarks.report import machine, markdown
from benchmarks.stress_models import FAMILIES, Case, make_case

REASONS = {
    "separation": "separation",
    "runs away": "a parameter runs away",
    "does not settle": "E step does not settle",
    "max_iterations": "iteration limit",
    "no step improves": "no step improves",
}
PEER_SCRIPT = """
suppressMessages(library(glmmTMB))
calls <- read.csv("calls.csv")
calls$loglik <- mapply(function(seed, call) {
  data <- read.csv(paste0(seed, ".csv"))
  tryCatch(as.numeric(logLik(suppressWarnings(eval(parse(text = call))))), error = function(e) NA)
}, calls$seed, calls$call)
write.csv(calls, "results.csv")
"""


def ending(model: jg.Model, fit: jg.Fit) -> str:
    """What became of a fit. Faults are in capitals."""
    numbers = [
        fit.loglik,
        *fit.coef,
        *fit.family_params,
        *(np.sum(G.to_numpy()) for G in fit.covariance.values()),
    ]
    fit.summary()
    if not fit.converged:
        return "not converged: " + next(name for text, name in REASONS.items() if text in fit.notes[0])
    if not np.isfinite(numbers).all() or (
        fit.se.isna().any() and not any("standard error" in n for n in fit.notes)
    ):
        return "NAN"
    # A true root stays put when the fit goes on from it with a far smaller tolerance.
    again = model.fit(fit.method, start=fit, tolerance=3e-7, standard_errors=False, max_iterations=8)
    if abs(again.loglik - fit.loglik) > 1e-3 or ((again.coef - fit.coef).abs() > 0.01 * fit.se).any():
        return "FALSE CONVERGENCE"
    return "converged on a boundary" if fit.at_boundary else "converged"


def run(case: Case) -> dict:
    record = {
        "seed": case.seed,
        "family": case.family,
        "design": case.design,
        "method": case.method,
        "sd": case.sd,
    }
    try:
        model = case.model()
        began = time.process_time()
        fit = model.fit(case.method)
        seconds = time.process_time() - began
        record |= {"seconds": seconds, "iterations": len(fit.history) - 1, "ending": ending(model, fit)}
        record["notes"] = " ".join(fit.notes)
        if case.peer_call:
            laplace = fit if case.method == "laplace" else model.fit("laplace", standard_errors=False)
            record |= {"laplace": laplace.loglik, "laplace_converged": laplace.converged}
    except jg.InputError as error:
        record |= {"ending": "refused", "notes": str(error)}
    except Exception:
        record |= {"ending": "TRACEBACK", "notes": traceback.format_exc()}
    return record


def peer_logliks(cases: Sequence[Case]) -> pd.Series:
    cases = [case for case in cases if case.peer_call]
    if not has_r_package("glmmTMB"):
        print("glmmTMB is not installed: skipped")
        return pd.Series(dtype=float)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for case in cases:
            case.table.to_csv(folder / f"{case.seed}.csv", index=False)
        pd.DataFrame([(case.seed, case.peer_call) for case in cases], columns=["seed", "call"]).to_csv(
            folder / "calls.csv"
        )
        (folder / "fit.R").write_text(PEER_SCRIPT)
        subprocess.run(["Rscript", "fit.R"], cwd=folder, check=True, capture_output=True)
        return pd.read_csv(folder / "results.csv", index_col="seed").loglik


def run_family(seeds: Sequence[int]) -> list[dict]:
    with warnings.catch_warnings(action="ignore"):
        return [run(make_case(seed)) for seed in seeds]


def run_all(seeds: Sequence[int], jobs: int) -> pd.DataFrame:
    """A process for each family: one process can map only so many compiled kernels."""
    with ProcessPoolExecutor(jobs, get_context("spawn"), max_tasks_per_child=1) as pool:
        parts = pool.map(run_family, [seeds[first :: len(FAMILIES)] for first in range(len(FAMILIES))])
        records = [record for part in tqdm(parts, total=len(FAMILIES)) for record in part]
    return pd.DataFrame(records).set_index("seed").sort_index()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--details", type=Path, help="a CSV file for each model's record")
    parser.add_argument("--peer-from", type=Path, help="an earlier run's details, for glmmTMB's results")
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.models)
    results = run_all(seeds, arguments.jobs)
    if arguments.peer_from:
        results["peer"] = pd.read_csv(arguments.peer_from, index_col="seed").peer
    else:
        results["peer"] = peer_logliks(list(map(make_case, seeds)))
    if arguments.details:
        results.to_csv(arguments.details)
    print(f"{machine()}\n\n{markdown(pd.crosstab(results.ending, results.method, margins=True))}")
    print(f"\nMedian iterations {results.iterations.median():.0f}; longest {results.seconds.max():.0f} CPU s")
    gap = (results.laplace - results.peer).dropna()
    print(
        f"glmmTMB fitted {len(gap)} of the same models. Ours is higher by over 1e-3 in {(gap > 1e-3).sum()}."
    )
    print(f"Ours is lower by over 1e-3 in {(gap < -1e-3).sum()}: {gap[gap < -1e-3].round(3).to_dict()}")


if __name__ == "__main__":
    main()
