"""Times one package on one case, in a process of its own, so that a first call is really the first.

Each timed call runs from a table to estimates, by maximum likelihood, without standard errors.
"""

import json
import resource
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

import jaxglmm as jg
from benchmarks.cases import CASES, Case
from benchmarks.report import median_time, timed
from jaxglmm.tiers import force_tier

PEERS = ["GPBoost", "GPBoost, Cholesky", "glmm", "lme4", "glmmTMB"]
_LONG = 5.0  # seconds; a peer that takes longer is timed once
_VERY_LONG = 30.0  # a fit of ours that takes longer is repeated once
_R_CALLS = {
    ("lme4", "binomial"): "glmer({}, data, binomial, control = glmerControl(calc.derivs = FALSE))",
    ("lme4", "gaussian"): "lmer({}, data, REML = FALSE, control = lmerControl(calc.derivs = FALSE))",
    ("glmmTMB", "binomial"): "glmmTMB({}, data, binomial, se = FALSE)",
    ("glmmTMB", "gaussian"): "glmmTMB({}, data, se = FALSE)",
}
_R_SCRIPT = """
suppressMessages(library({package})); data <- read.csv("data.csv")
once <- function() system.time(fit <<- {call})[["elapsed"]]
first <- once(); again <- if (first < {long}) median(replicate(3, once())) else first
loglik <- if (inherits(fit, "glmmTMB")) -fit$fit$objective else as.numeric(logLik(fit))
cat(sprintf('{{"first": %f, "repeat": %f, "loglik": %f}}', first, again, loglik))
"""


def has_r_package(name: str) -> bool:
    command = ["Rscript", "-e", f"quit(status = !nzchar(system.file(package = '{name}')))"]
    return bool(shutil.which("Rscript")) and subprocess.run(command, capture_output=True).returncode == 0


def run_r(script: str, table: pd.DataFrame, timeout: float | None = None) -> str:
    """What the script prints. It finds the table in data.csv."""
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder) / "data.csv", index=False)
        (Path(folder) / "script.R").write_text(script)
        return _last_line(["Rscript", "script.R"], timeout, folder)


def measure(package: str, case: str, device: str = "cpu", timeout: float | None = None) -> dict:
    """`package` is a peer, or one of our methods. The result has first, repeat and loglik, or a note."""
    is_r, module = package in ("lme4", "glmmTMB"), package.split(",")[0].lower()
    if package in PEERS and not (has_r_package(package) if is_r else find_spec(module)):
        return {"note": "not installed"}
    try:
        if is_r:
            call = _R_CALLS[package, CASES[case].family].format(CASES[case].formula)
            script = _R_SCRIPT.format(package=package, call=call, long=_LONG)
            return json.loads(run_r(script, CASES[case].table(), timeout))
        return json.loads(_last_line([sys.executable, "-m", __spec__.name, package, case, device], timeout))
    except subprocess.TimeoutExpired:
        return {"note": f"stopped after {timeout:.0f} s"}
    except subprocess.CalledProcessError as error:
        return {"note": f"failed: {(error.stderr.strip().splitlines() or [error.returncode])[-1]}"}


def _last_line(command: list[str], timeout: float | None, folder: str | None = None) -> str:
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=timeout, check=True)
    return result.stdout.strip().splitlines()[-1]


def _fitter(package: str, case: Case, device: str) -> Callable[[pd.DataFrame], float]:
    if package == "glmm":
        import glmm

        options = {"wald_se": "rx", "satterthwaite": False} | (
            {"reml": False} if case.family == "gaussian" else {}
        )
        return lambda table: glmm.fit(table, case.formula, case.family, **options).loglik
    if package.startswith("GPBoost"):
        import gpboost

        def fit_gpboost(table: pd.DataFrame) -> float:
            X = pd.get_dummies(table[case.fixed.split(" + ")], drop_first=True).assign(one=1).to_numpy(float)
            options = {"matrix_inversion_method": "cholesky"} if "Cholesky" in package else {}
            likelihood = "bernoulli_logit" if case.family == "binomial" else "gaussian"
            model = gpboost.GPModel(
                group_data=table[list(case.groups)].to_numpy(), likelihood=likelihood, **options
            )
            return -model.fit(y=table.y.to_numpy(float), X=X).get_current_neg_log_likelihood()

        return fit_gpboost

    def fit_ours(table: pd.DataFrame) -> float:
        fit = jg.fit(
            case.formula, table, family=case.family, method=package, standard_errors=False, device=device
        )
        assert fit.converged and np.isfinite(fit.coef).all()
        return fit.loglik

    return fit_ours


def _peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def main(package: str, case: str, device: str) -> None:
    table, fit = CASES[case].table(), _fitter(package, CASES[case], device)
    with warnings.catch_warnings(action="ignore"):
        first, loglik = timed(lambda: fit(table))
        peak = _peak_gb()
        if first > _LONG and package in PEERS:
            repeat = first
        else:
            repeat = timed(lambda: fit(table))[0] if first > _VERY_LONG else median_time(lambda: fit(table))
        result = {"first": first, "repeat": repeat, "loglik": loglik, "GB": peak}
        if package not in PEERS and first <= _VERY_LONG:
            with force_tier("xla"):  # where a long loop of fits ends up
                fit(table)
                result["compiled"] = median_time(lambda: fit(table))
    print(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
