"""Against lme4 on VerbAgg: a new process from import to printed summary, and a bootstrap replicate."""

import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

import pandas as pd

import jaxglmm as jg
from benchmarks.cases import CASES
from benchmarks.packages import has_r_package, run_r
from benchmarks.report import machine, markdown, timed

CASE = CASES["verbagg"]
OURS = """
import pandas as pd
import jaxglmm as jg
{switch}
print(jg.fit("{formula}", pd.read_csv("data.csv"), family="binomial", method="{method}").summary())
"""
LME4 = f'library(lme4); data <- read.csv("data.csv"); fit <- glmer({CASE.formula}, data, binomial)\n'


def new_processes(has_lme4: bool) -> pd.Series:
    commands = {"lme4": ["Rscript", "-e", LME4.strip() + "; print(summary(fit))"]} if has_lme4 else {}
    for method in ("laplace", "fully_exponential"):
        for name, switch in (("", ""), (", cache on", "jg.enable_compilation_cache('kernels')")):
            code = OURS.format(switch=switch, formula=CASE.formula, method=method)
            commands[f"jaxglmm {method}{name}"] = [sys.executable, "-c", code]
    with tempfile.TemporaryDirectory() as folder:
        CASE.table().to_csv(Path(folder) / "data.csv", index=False)

        def seconds(command: list[str]) -> float:
            return timed(lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True))[0]

        # The median of three also drops the run that fills the cache.
        return pd.Series(
            {name: median(seconds(command) for _ in range(3)) for name, command in commands.items()}
        )


def replicates(has_lme4: bool) -> pd.Series:
    seconds = {}
    if has_lme4:
        script = LME4 + 'cat(system.time(bootMer(fit, fixef, nsim = 5, seed = 1))[["elapsed"]] / 5)'
        seconds["lme4 bootMer"] = float(run_r(script, CASE.table()))
    for method in ("laplace", "fully_exponential"):
        fit = jg.fit(CASE.formula, CASE.table(), family="binomial", method=method)
        elapsed, result = timed(lambda fit=fit: fit.bootstrap(100))
        assert result.n_failed == 0
        seconds[f"jaxglmm {method}"] = elapsed / 100
    return pd.Series(seconds)


def main() -> None:
    has_lme4 = has_r_package("lme4")
    print(machine() + ("" if has_lme4 else "\nlme4 is not installed: skipped"))
    for title, measure in (
        ("New process to summary", new_processes),
        ("One bootstrap replicate", replicates),
    ):
        table = measure(has_lme4).to_frame("seconds").rename_axis(title)
        if has_lme4:
            table["lme4 / this"] = table.seconds.iloc[0] / table.seconds
        print("\n" + markdown(table), flush=True)


if __name__ == "__main__":
    main()
