"""Fit seeded random models. Each must fail with a named reason, or converge and pass every check."""

import argparse
import json
import signal
import subprocess
import tempfile
import time
import traceback
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import pandas as pd
from tqdm import tqdm

import jaxglmm as jg
from benchmarks.packages import has_r_package
from benchmarks.report import machine, markdown
from benchmarks.stress_checks import CHECKS
from benchmarks.stress_models import OUTCOMES, Case, make_case

REASONS = {
    "separation": "separation",
    "runs away": "a parameter runs away",
    "does not settle": "the E step does not settle",
    "max_iterations": "the iteration limit",
    "no step improves": "no step improves",
    "chains": "the chains do not mix",
}
PASSED, FAULT, TRACEBACK = "passed", "FAULT", "TRACEBACK"
PATIENCE, TOO_SLOW = 15, "out of time"  # CPU seconds for a fit or a check, so that other load does not count
PEER_SCRIPT = """
suppressMessages(library(glmmTMB))
calls <- read.csv("calls.csv")
calls$loglik <- mapply(function(seed, call) {
  data <- read.csv(paste0(seed, ".csv"))
  tryCatch(as.numeric(logLik(suppressWarnings(eval(parse(text = call))))), error = function(e) NA)
}, calls$seed, calls$call)
write.csv(calls, "results.csv")
"""


class OutOfTime(BaseException):
    """No handler of errors may take it for one."""


@contextmanager
def time_limit() -> Iterator[None]:
    alarms = []

    def stop(*_: object) -> None:
        alarms.append(OutOfTime())
        raise alarms[0]

    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, PATIENCE)
    try:
        yield
    except Exception as error:
        if alarms:  # compiled code that the alarm interrupts may report it as an error of its own
            raise alarms[0] from error
        raise
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def ending(fit: jg.Fit) -> str:
    fit.summary()
    if fit.converged:
        return "converged on a boundary" if fit.at_boundary else "converged"
    return "not converged: " + next((name for text, name in REASONS.items() if text in fit.notes[0]), "other")


def checked(case: Case, model: jg.Model, fit: jg.Fit) -> dict:
    record = {}
    for check in CHECKS:
        began = time.process_time()
        try:
            with time_limit():
                fault = check(case, model, fit)
            found = None if fault is None else f"{FAULT}: {fault}" if fault else PASSED
        except OutOfTime:
            found = TOO_SLOW
        except jg.InputError as error:
            found = f"refused: {error}"
        except Exception:
            found = f"{TRACEBACK}: {traceback.format_exc()}"
        record |= {check.__name__: found, f"{check.__name__} seconds": time.process_time() - began}
    return record


def run(case: Case) -> dict:
    record = {"seed": case.seed, "family": case.outcome.family, "design": case.design, "method": case.method}
    record |= case.traits
    try:
        model, began = case.model(), time.process_time()
        with time_limit():
            fit = model.fit(case.method, **case.options)
        record |= {"seconds": time.process_time() - began, "iterations": len(fit.history) - 1}
        record |= {
            "ending": ending(fit),
            "ran": fit.method,
            "notes": " ".join(fit.notes),
            "loglik": fit.loglik,
        }
        if fit.converged:
            record |= checked(case, model, fit)
        if case.peer_call and fit.converged and not fit.reml and fit.method == "laplace":
            record["laplace"] = fit.loglik
    except OutOfTime:
        record["ending"] = TOO_SLOW
    except jg.InputError as error:
        record |= {"ending": "refused", "notes": str(error)}
    except Exception:
        record |= {"ending": TRACEBACK, "notes": traceback.format_exc()}
    return record


def peer_logliks(cases: Sequence[Case]) -> pd.Series:
    if not (cases and has_r_package("glmmTMB")):
        print("Nothing is compared with glmmTMB.")
        return pd.Series(dtype=float)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for case in cases:
            case.table.to_csv(folder / f"{case.seed}.csv", index=False)
        calls = pd.DataFrame([(case.seed, case.peer_call) for case in cases], columns=["seed", "call"])
        calls.to_csv(folder / "calls.csv")
        (folder / "fit.R").write_text(PEER_SCRIPT)
        subprocess.run(["Rscript", "fit.R"], cwd=folder, check=True, capture_output=True)
        return pd.read_csv(folder / "results.csv", index_col="seed").loglik


def run_family(details: Path, seeds: Sequence[int]) -> None:
    with warnings.catch_warnings(action="ignore"):
        for seed in seeds:
            line = json.dumps(run(make_case(seed))) + "\n"
            with details.open("a") as file:
                file.write(line)


def read(details: Path) -> pd.DataFrame:
    lines = details.read_text().splitlines() if details.exists() else []
    return pd.DataFrame(map(json.loads, lines)).set_index("seed").sort_index() if lines else pd.DataFrame()


def run_all(seeds: Sequence[int], jobs: int, details: Path) -> pd.DataFrame:
    """A process for each family: one process can map only so many compiled kernels."""
    left = sorted(set(seeds) - set(read(details).index))
    parts = [[seed for seed in left if seed % len(OUTCOMES) == index] for index in range(len(OUTCOMES))]
    with ProcessPoolExecutor(jobs, get_context("spawn"), max_tasks_per_child=1) as pool:
        list(tqdm(pool.map(partial(run_family, details), filter(None, parts)), disable=None))
    return read(details).loc[list(seeds)]


def report(results: pd.DataFrame) -> None:
    print(f"{machine()}\n\n{markdown(pd.crosstab(results.ending, results.method, margins=True))}")
    found = results[[check.__name__ for check in CHECKS]].rename_axis(columns="check").stack().dropna()
    verdicts = found.str.split(":").str[0]
    print(f"\n{markdown(pd.crosstab(verdicts.index.get_level_values('check'), verdicts.to_numpy()))}\n")
    for (seed, check), text in found[verdicts.isin([FAULT, TRACEBACK])].items():
        print(f"Seed {seed}, {check}: {text}")
    print(f"\nMedian iterations {results.iterations.median():.0f}; longest {results.seconds.max():.0f} CPU s")
    ours = results.get("laplace", pd.Series(dtype=float)).dropna()
    gap = (ours - peer_logliks(list(map(make_case, ours.index)))).dropna()
    print(
        f"glmmTMB fitted {len(gap)} of the same models. Ours is higher by over 1e-3 in {(gap > 1e-3).sum()}."
    )
    print(f"Ours is lower by over 1e-3 in {(gap < -1e-3).sum()}: {gap[gap < -1e-3].round(3).to_dict()}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("details", type=Path, help="a file for each model's record, from which a run resumes")
    parser.add_argument("--models", type=int, default=500)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--every", type=int, default=1, help="take every nth seed")
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    seeds = range(
        arguments.first_seed, arguments.first_seed + arguments.models * arguments.every, arguments.every
    )
    report(run_all(seeds, arguments.jobs, arguments.details))


if __name__ == "__main__":
    main()
