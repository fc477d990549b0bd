"""The paper's simulation study (section 6): wins and losses of 100 teams, fitted by six methods.

Each team plays four games at home and four away. The ratings have variance 0.5 and are normal or t with
three degrees of freedom; the model takes them to be normal either way, as in the paper. One more fit of the
t ratings, by ep, gives them their true shape.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product

import jax
import numpy as np
import pandas as pd
from scipy.stats import binom, norm

import jaxglmm as jg
from benchmarks import pql
from benchmarks.report import machine, markdown, timed

TEAMS, HOME_GAMES = 100, 4
TRUTH = {"variance": 0.5, "home effect": 0.1}
METHODS = ["pql", "first_order", "corrected_mean", "fully_exponential", "laplace", "ep"]
RATINGS: dict[str, Callable[[np.random.Generator], np.ndarray]] = {
    "normal": lambda rng: rng.normal(0, np.sqrt(0.5), TEAMS),
    "t3": lambda rng: rng.standard_t(3, TEAMS) / np.sqrt(6),
}
# Medians of 500 runs, for the first four methods, from the paper's Tables 4 and 5.
PAPER_RUNS = 500
PAPER = {
    ("normal", "variance"): [0.309, 0.335, 0.479, 0.506],
    ("normal", "home effect"): [0.084, 0.092, 0.098, 0.100],
    ("t3", "variance"): [0.207, 0.224, 0.295, 0.310],
    ("t3", "home effect"): [0.088, 0.094, 0.097, 0.098],
}
COLUMNS = ["estimate", "lower", "upper"]
FORMULA, WITH_T3 = "home_win ~ 1 + (1 |team| mm(home, away, weights=[1, -1]))", "ep, t3 effects"


@jg.family(params={"scale": "positive"}, variance=lambda scale: 3 * scale**2)
def t3(y: jax.Array, eta: jax.Array, scale: jax.Array) -> jax.Array:
    return jax.scipy.stats.t.logpdf(y, 3, eta, scale)


def season(rng: np.random.Generator, ratings: np.ndarray) -> pd.DataFrame:
    home = np.repeat(np.arange(TEAMS), HOME_GAMES)
    away = rng.permutation(home)
    while np.any(home == away):
        away = rng.permutation(home)
    margin = TRUTH["home effect"] + ratings[home] - ratings[away] + rng.normal(size=len(home))
    return pd.DataFrame({"home": home, "away": away, "home_win": (margin > 0).astype(int)})


def fit_pql(games: pd.DataFrame) -> np.ndarray | None:
    """The estimates and Wald limits, a row for each of TRUTH; None for a failure."""
    Z = np.eye(TEAMS)[games.home] - np.eye(TEAMS)[games.away]
    fit = pql.fit_probit(games.home_win.to_numpy(), np.ones((len(games), 1)), Z)
    steps = norm.ppf([0.5, 0.025, 0.975])
    log_se = fit.variance_se / fit.variance if fit.variance else np.nan
    variance = [fit.variance, *(fit.variance * np.exp(steps[1:] * log_se))]
    return np.array([variance, fit.beta + steps * fit.beta_se]) if fit.converged else None


def fit_method(model: jg.Model, method: str) -> np.ndarray | None:
    """As `fit_pql`."""
    fit = model.fit(method, progress=False)
    if not fit.converged:
        return None
    home_effect, *_, sd = fit.confint()[COLUMNS].to_numpy(float)
    return np.array([sd**2, home_effect])


def methods_for(ratings: str) -> list[str]:
    return METHODS + [WITH_T3] * (ratings == "t3")


def one_run(ratings: str, seed: list[int]) -> list[dict]:
    rng = np.random.default_rng(seed)
    games = season(rng, RATINGS[ratings](rng))
    responses = {"win": jg.Response(FORMULA, games, family="binomial", link="probit")}
    model, records = jg.Model(responses), []
    for method in methods_for(ratings):
        if method == WITH_T3:
            found = fit_method(jg.Model(responses, effect_distribution={"team": t3}), "ep")
        else:
            found = fit_pql(games) if method == "pql" else fit_method(model, method)
        for parameter, row in zip(TRUTH, np.full((2, 3), np.nan) if found is None else found, strict=True):
            labels = {"ratings": ratings, "parameter": parameter, "method": method}
            records.append(labels | dict(zip(COLUMNS, row, strict=True)))
    return records


def summarise(runs: pd.DataFrame, truth: float, paper: float) -> dict:
    """One method's row. A run with no interval, as at a variance of zero, counts as not covering."""
    kept = runs.dropna(subset="estimate")
    counts = {"failed": len(runs) - len(kept), "no interval": int(kept.lower.isna().sum())}
    if len(kept) < 6:  # too few for any 95% interval of a median
        return counts
    ordered, n = np.sort(kept.estimate), len(kept)
    rank = int(binom.ppf(0.025, n, 0.5))  # these order statistics hold the median, 95% of the time
    median, low, high = np.median(ordered), ordered[rank - 1], ordered[-rank]
    both_errors = (high - low) / (2 * norm.ppf(0.975)) * np.sqrt(1 + n / PAPER_RUNS)
    return {
        "median": median,
        "95% Monte Carlo interval": f"{low:.3f} to {high:.3f}",
        "paper": paper,
        "z": f"{(median - paper) / both_errors:+.1f}" if np.isfinite(paper) and both_errors else "",
        "RMSE": np.sqrt(np.mean((ordered - truth) ** 2)),
        "coverage": ((kept.lower <= truth) & (truth <= kept.upper)).mean(),
    } | counts


def tabulate(results: pd.DataFrame, ratings: str) -> pd.DataFrame:
    rows = []
    for parameter, method in product(TRUTH, methods_for(ratings)):
        runs = results[(results.parameter == parameter) & (results.method == method)]
        paper = dict(zip(METHODS, PAPER[ratings, parameter], strict=False)).get(method, np.nan)
        rows.append({"parameter": parameter, "method": method} | summarise(runs, TRUTH[parameter], paper))
    return pd.DataFrame(rows)


def record_compilations() -> list[str]:
    """A list that gains a kernel's name whenever JAX compiles one."""
    names: list[str] = []

    def listen(event: str, duration: float, **details: object) -> None:
        if event.endswith("backend_compile_duration"):
            names.append(str(details.get("fun_name")))

    jax.monitoring.register_event_duration_secs_listener(listen)
    return names


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=PAPER_RUNS, help="for each table")
    runs = parser.parse_args().runs
    for category in (jg.exceptions.ApproximationWarning, jg.exceptions.ConvergenceWarning):
        warnings.simplefilter("ignore", category)  # the tables count the failures

    compiled, times, in_first_run = record_compilations(), [], 0
    for table, ratings in enumerate(RATINGS):
        records = []
        for run in range(runs):
            seconds, found = timed(partial(one_run, ratings, [table, run]))
            if not times:
                in_first_run = len(compiled)
            times.append(seconds)
            records += found
        print(f"{runs} runs with {ratings} ratings\n\n{markdown(tabulate(pd.DataFrame(records), ratings))}\n")
    later = compiled[in_first_run:]
    print("z is the distance from the paper's median, in Monte Carlo standard errors of both studies.")
    print(f"The first run took {times[0]:.1f} s, and the others {np.mean(times[1:]):.2f} s each.")
    print(f"Compilations: {in_first_run} in the first run, and {len(later)} after it", *later, sep="; ")
    print(machine())


if __name__ == "__main__":
    main()
