"""What a user waits for in a new process with no disk cache, each as a ratio within one run."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial, wraps
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import gammaln

import jaxglmm as jg
from benchmarks.cases import CASES, r_data
from benchmarks.packages import has_r_package, run_r
from benchmarks.report import machine, markdown, timed
from examples.gallery import GALLERY
from jaxglmm.families import lookup
from jaxglmm.families.catalogue import BUILT_IN
from jaxglmm.optimise import automatic

PACKAGES = {"sleepstudy": "lme4", "Contraception": "mlmRev", "cbpp": "lme4", "grouseticks": "lme4"}
# (data, family, formula)
TEN_MODELS = [
    ("sleepstudy", "gaussian", "Reaction ~ Days + (1 | Subject)"),
    ("sleepstudy", "gaussian", "Reaction ~ Days + (Days | Subject)"),
    ("sleepstudy", "gaussian", "Reaction ~ Days + I(Days^2) + (Days | Subject)"),
    ("sleepstudy", "gaussian", "Reaction ~ Days + (Days || Subject)"),
    ("Contraception", "binomial", "use ~ age + (1 | district)"),
    ("Contraception", "binomial", "use ~ age + urban + (1 | district)"),
    ("Contraception", "binomial", "use ~ age + urban + I(age^2) + factor(livch) + (1 | district)"),
    ("Contraception", "binomial", "use ~ age + urban + I(age^2) + factor(livch) + (urban | district)"),
    ("cbpp", "binomial", "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"),
    ("grouseticks", "poisson", "TICKS ~ factor(YEAR) + cHEIGHT + (1 | BROOD) + (1 | LOCATION)"),
]
_R_FIT = """
data <- read.csv("{data}.csv")
cat(system.time(capture.output(summary({call})))[["elapsed"]], "")
"""
_BINARY = {
    "cbpp": (partial(r_data, "lme4", "cbpp"), TEN_MODELS[8][2]),
    "Contraception": (partial(r_data, "mlmRev", "Contraception"), TEN_MODELS[7][2]),
    "VerbAgg": (CASES["verbagg"].table, CASES["verbagg"].formula),
    "InstEval": (CASES["insteval"].table, CASES["insteval"].formula),
    "guImmun": (
        partial(r_data, "mlmRev", "guImmun"),
        "immun ~ kid2p + mom25p + rural + pcInd81 + (1 | comm/mom)",
    ),
    "salamander": (
        lambda: pd.read_csv(Path(os.environ["JAXGLMM_DATA"]) / "salamander.csv"),
        "Mate ~ 0 + Cross + (1 | Female) + (1 | Male)",
    ),
}
_USERS = "a user's own"


def _table(name: str) -> pd.DataFrame:
    table = r_data(PACKAGES[name], name)
    return table.assign(use=(table.use == "Y").astype(int)) if name == "Contraception" else table


def _output(command: list[str], folder: str | None = None) -> str:
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    return subprocess.run(
        command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True, check=True
    ).stdout


def _in_new_process(job: Callable[..., Any], *arguments: Any) -> Any:
    return json.loads(
        _output([sys.executable, "-m", __spec__.name, "--job", json.dumps([job.__name__, *arguments])])
    )


def time_ten_models(options: dict[str, str], with_follow_ups: bool) -> list[dict[str, float]]:
    def fit_and_summarise(table: pd.DataFrame, family: str, formula: str) -> jg.Fit:
        fit = jg.fit(formula, table, family=family, **options)
        assert fit.converged and str(fit.summary())
        return fit

    tables, rows = {name: _table(name) for name in PACKAGES}, []
    for data, family, formula in TEN_MODELS:
        seconds, fit = timed(partial(fit_and_summarise, tables[data], family, formula))
        calls = {"predict": partial(fit.predict, tables[data]), "confint": fit.confint, "anova": fit.anova}
        rows.append(
            {"fit": seconds} | {name: timed(call)[0] for name, call in calls.items() if with_follow_ups}
        )
    return rows


def time_lme4() -> list[float]:
    script = "suppressMessages(library(lme4)); options(warn = -1)"
    for data, family, formula in TEN_MODELS:
        call = (
            f"lmer({formula}, data, REML = FALSE)"
            if family == "gaussian"
            else f"glmer({formula}, data, {family})"
        )
        script += _R_FIT.format(data=data, call=call)
    with tempfile.TemporaryDirectory() as folder:
        for name in PACKAGES:
            _table(name).to_csv(Path(folder) / f"{name}.csv", index=False)
        (Path(folder) / "script.R").write_text(script)
        return [*map(float, _output(["Rscript", "script.R"], folder).split())]


def ten_models() -> pd.DataFrame:
    """The ten models with their summaries, in seconds. The targets are 1 and 1.5 times lme4."""
    methods = {"laplace": {"method": "laplace"}, "default": {}}
    columns = {
        name: [row["fit"] for row in _in_new_process(time_ten_models, options, False)]
        for name, options in methods.items()
    }
    formulas = pd.Index([formula.replace("|", r"\|") for *_, formula in TEN_MODELS], name="model")
    table = pd.DataFrame(columns | {"lme4": time_lme4() if has_r_package("lme4") else np.nan}, formulas)
    table.loc["all"] = table.sum(skipna=False)
    table.loc["all / lme4"] = table.loc["all"] / table.loc["all", "lme4"]
    return table


def follow_ups() -> pd.DataFrame:
    """The first calls after each of the ten fits by laplace. The target is half of the fits' time."""
    seconds = pd.DataFrame(_in_new_process(time_ten_models, {"method": "laplace"}, True)).sum()
    seconds["all three"] = seconds.drop("fit").sum()
    return pd.DataFrame({"seconds": seconds, "/ fits": seconds / seconds["fit"]}).rename_axis("call")


@jg.family(params={"size": "positive"})
def users_negative_binomial(y: Any, eta: Any, size: Any) -> Any:
    """As a user would write it, from a textbook."""
    log_total = jnp.logaddexp(eta, jnp.log(size))
    constant = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return constant + y * (eta - log_total) + size * (jnp.log(size) - log_total)


def simulate(name: str, link: str | None, n_rows: int = 1000, n_levels: int = 50) -> pd.DataFrame:
    family, rng = lookup(name, link), np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=n_rows), "g": np.arange(n_rows) % n_levels, "trials": 10})
    eta = 0.5 + 0.4 * table.x.to_numpy() + 0.5 * rng.normal(size=n_levels)[table.g]
    truth: dict[Any, Any] = {"positive": 4.0, "unit": 0.2, "free": 3.0, (1, 2): 1.5}
    values = {
        own.name: np.array([-1, 0.3, 1.5])[: own.shape[0] if own.shape else 3]
        if own.kind == "ordered"
        else np.full(n_rows, truth[own.kind])
        for own in family.parameters
    }
    values |= {"eta_2": 0.5 * rng.normal(size=n_levels)[table.g]} if family.outcome == "nominal" else {}
    values |= {"trials": table.trials.to_numpy()} if "trials" in family.columns else {}
    return table.assign(y=family.sample(rng, eta, **values), censored=(table.index % 10 == 0).astype(int))


def time_family(table: dict[str, list], name: str, link: str | None) -> float:
    """The table is simulated elsewhere, so that nothing of the family is traced before its fit."""
    family = users_negative_binomial if name == _USERS else lookup(name, link)
    options: dict[str, Any] = {"trials": "trials"} if "trials" in family.columns else {}
    options |= {"columns": {"censored": "censored"}} if "censored" in family.columns else {}
    return timed(partial(jg.fit, "y ~ x + (1 | g)", pd.DataFrame(table), family=family, **options))[0]


def families() -> pd.DataFrame:
    """A first fit of 1,000 rows by the default. The target is 5 times Poisson's, and 2 for a user's."""

    def first_fit(name: str, link: str | None) -> float:
        table = simulate("negative_binomial" if name == _USERS else name, link)
        return _in_new_process(time_family, table.to_dict("list"), name, link)

    rows = {f"{name}, {link}": first_fit(name, link) for name, links in BUILT_IN.items() for link in links}
    seconds = pd.Series(rows | {_USERS: first_fit(_USERS, None)})
    poisson = median([seconds["poisson, log"], first_fit("poisson", None), first_fit("poisson", None)])
    seconds["poisson, log"] = poisson
    return pd.DataFrame({"seconds": seconds, "/ poisson": seconds / poisson}).rename_axis("family")


def time_example(name: str) -> float:
    case = GALLERY[name]
    return timed(partial(jg.fit, case.formula, case.table(), family=case.family))[0]


def gallery() -> pd.DataFrame:
    """A first fit of each family of the gallery, with default arguments."""
    seconds = {name: _in_new_process(time_example, name) for name in GALLERY}
    return pd.DataFrame({"seconds": seconds}).rename_axis("family")


def time_one_fit(name: str, method: str) -> dict[str, float]:
    """All of the fit, and the part that measures its error."""
    checks, assess = [], automatic.assess

    def timed_assess(*arguments: Any, **options: Any) -> Any:
        seconds, assessment = timed(partial(assess, *arguments, **options))
        checks.append(seconds)
        return assessment

    table, formula = _BINARY[name][0](), _BINARY[name][1]
    with patch.object(automatic, "assess", timed_assess):
        seconds, fit = timed(partial(jg.fit, formula, table, family="binomial", method=method))
    assert fit.converged and fit.method == {"auto": "fully_exponential"}.get(method, method)
    return {"fit": seconds, "check": sum(checks)}


def checks() -> pd.DataFrame:
    """First fits in which the default keeps the paper's method. Its check may add a quarter."""
    names = pd.Index(["cbpp", "Contraception", "VerbAgg", "InstEval"], name="data")
    table = pd.DataFrame([_in_new_process(time_one_fit, name, "auto") for name in names], names)
    return table.assign(added=table.check / (table.fit - table.check))


def exact() -> pd.DataFrame:
    """The exact methods against lme4's Laplace fit. The targets are 1 and 30 times its time."""
    rows = {}
    for name, method in {"guImmun": "quadrature", "salamander": "monte_carlo"}.items():
        if name == "salamander" and "JAXGLMM_DATA" not in os.environ:
            continue
        table, formula = _BINARY[name]
        script = "suppressMessages(library(lme4)); data <- read.csv('data.csv', stringsAsFactors = TRUE)\n"
        script += f"cat(system.time(glmer({formula}, data, binomial))[['elapsed']])"
        rows[f"{name}, {method}"] = {
            "jaxglmm": _in_new_process(time_one_fit, name, method)["fit"],
            "lme4": float(run_r(script, table())) if has_r_package("lme4") else np.nan,
        }
    seconds = pd.DataFrame(rows).T.rename_axis("fit")
    return seconds.assign(ratio=seconds.jaxglmm / seconds.lme4)


def imports() -> pd.DataFrame:
    """The median of five imports. The target is 1.1 times that of jax and pandas."""
    code = "import time; start = time.perf_counter(); import {}; print(time.perf_counter() - start)"
    modules = ("jax, pandas", "jaxglmm")
    runs = [
        {name: float(_output([sys.executable, "-c", code.format(name)])) for name in modules}
        for _ in range(5)
    ]
    seconds = pd.DataFrame(runs).median()
    return pd.DataFrame({"seconds": seconds, "ratio": seconds / seconds.iloc[0]}).rename_axis("import")


def watch_shapes(n_shapes: int) -> list[dict[str, int]]:
    rows = []
    for index in range(n_shapes):
        # Sizes that are a seventh apart are not padded to the same shape, unless they are tiny.
        n_columns, rest = divmod(index, 100)
        n_rows, n_levels = int(1100 * 1.15 ** (rest % 10)), int(70 * 1.15 ** (rest // 10))
        table = simulate("poisson", None, n_rows, n_levels)
        columns = {f"x{k}": np.cos((k + 1) * table.index**1.5) for k in range(n_columns)}
        formula = f"y ~ {' + '.join(['x', *columns])} + (1 | g)"
        jg.fit(formula, table.assign(**columns), family="poisson", method="laplace")
        if (index + 1) % max(n_shapes // 10, 1) == 0:
            mappings = Path("/proc/self/maps").read_text().count("\n")
            resident = int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
            rows.append({"shapes": index + 1, "mappings": mappings, "resident MB": resident // 10**6})
    return rows


def shapes(n_shapes: int) -> pd.DataFrame:
    """Differently shaped models in one process, on Linux. JAXGLMM_TIER=xla compiles them all."""
    return pd.DataFrame(_in_new_process(watch_shapes, n_shapes))


TIMED = {
    "ten": ten_models,
    "follow-ups": follow_ups,
    "families": families,
    "gallery": gallery,
    "checks": checks,
    "exact": exact,
    "import": imports,
}
_JOBS: list[Callable[..., Any]] = [time_ten_models, time_family, time_example, time_one_fit, watch_shapes]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", help=f"of {', '.join(TIMED)} and shapes; by default, all but shapes"
    )
    parser.add_argument("--shapes", type=int, default=1000, help="how many shapes to fit")
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job:
        name, *rest = arguments.job
        with warnings.catch_warnings(action="ignore"):
            print(json.dumps({job.__name__: job for job in _JOBS}[name](*rest)))
        return
    parts = TIMED | {"shapes": wraps(shapes)(partial(shapes, arguments.shapes))}
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}")
    print(machine())
    for name in arguments.parts or TIMED:
        print(f"\n{parts[name].__doc__}\n\n{markdown(parts[name](), 2)}", flush=True)


if __name__ == "__main__":
    main()
