"""The iterative solver against the direct one, on seeded and real designs; and its time on pedigrees."""

import argparse
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxglmm as jg
from benchmarks import cases
from benchmarks.hard_designs import example, herd
from benchmarks.report import machine, markdown, timed

PARTS = ["seeded", "real", "pedigrees", "coefficients"]


def estimates(fit: jg.Fit) -> pd.DataFrame:
    components = fit.variance_components
    parts = [
        (fit.coef, fit.se),
        (fit.family_params, fit.family_params_se),
        (components["estimate"], components["se"]),
    ]
    values, errors = (np.concatenate(column) for column in zip(*parts, strict=True))
    return pd.DataFrame({"estimate": values, "se": errors})


def agreement(model: jg.Model, **options: Any) -> dict[str, Any]:
    """The largest differences between the solvers' fits, beside the errors that the iterative one reports."""
    seconds, iterative = timed(lambda: model.fit(solver="iterative", **options))
    direct_seconds, direct = timed(lambda: model.fit(solver="direct", **options))
    ours, exact, details = estimates(iterative), estimates(direct), iterative.details
    effects = [
        (iterative.effect_se[name] / errors - 1).to_numpy() for name, errors in direct.effect_se.items()
    ]
    return {
        "converged": iterative.converged and direct.converged,
        "same notes": len(iterative.notes) == len(direct.notes),
        "probes": details.get("probes"),
        "estimates, s.e.": (abs(ours.estimate - exact.estimate) / exact.se).max(),
        "reported": details.get("solver_error"),
        "s.e., %": 100 * abs(ours.se / exact.se - 1).max(),
        "effects' s.e., rms %": 100 * max(np.sqrt(np.mean(np.nan_to_num(each) ** 2)) for each in effects),
        "loglik": abs(iterative.loglik - direct.loglik),
        "loglik, reported": details.get("loglik_error"),
        "iterative, s": seconds,
        "direct, s": direct_seconds,
    }


def seeded(seeds: range) -> pd.DataFrame:
    rows = {}
    for seed in seeds:
        kind, family, sd, model, options = example(seed)
        rows[seed] = {"kind": kind, "family": family, "sd": sd, "method": options["method"]}
        rows[seed] |= agreement(model, **options)
    return pd.DataFrame.from_dict(rows, orient="index")


def real() -> pd.DataFrame:
    movies = cases.r_data("dslabs", "movielens").rename(columns={"rating": "y"})
    responses = {
        "InstEval": jg.Response(
            "y ~ service + (1 | s) + (1 | d) + (1 | dept)", cases.insteval(), family="binomial"
        ),
        "STAR": jg.Response(cases.CASES["star"].formula, cases.star()),
        "movielens": jg.Response("y ~ 1 + (1 | userId) + (1 | movieId)", movies),
    }
    rows = {
        name: agreement(jg.Model({"y": response}), method="laplace") for name, response in responses.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("data")


def animal_model(size: int) -> dict[str, Any]:
    """One record for each animal, with a heritability of a third. The time includes the inbreeding."""
    rng = np.random.default_rng(0)
    table, values = herd(rng, size)
    table["x"] = rng.normal(size=size)
    table["y"] = 0.5 * table.x + values + 2**0.5 * rng.normal(size=size)

    def fit() -> jg.Fit:
        known = {"animal": jg.covariance.pedigree(table)}
        return jg.fit("y ~ x + (1 | animal)", table, level_covariance=known, reml=True)

    first, _ = timed(fit)
    repeat, fitted = timed(fit)
    reported = {name: fitted.details[name] for name in ("probes", "solver_error", "loglik_error")}
    return {
        "first call, s": first,
        "repeat, s": repeat,
        "variance": fitted.covariance["animal"].iloc[0, 0],
    } | reported


def coefficients(count: int = 200) -> pd.DataFrame:
    """Repeat calls with and without standard errors."""
    rng, rows = np.random.default_rng(0), {}
    tables = {
        "InstEval": (cases.insteval(), "(1 | s) + (1 | d)", ["laplace", "auto", "ep"]),
        "20,000 rows, 2,000 levels": (
            cases.crossed(20_000, 2_000, 1),
            "(1 | a)",
            ["laplace", "auto", "quadrature"],
        ),
    }
    for name, (table, terms, methods) in tables.items():
        X = pd.DataFrame(rng.normal(size=(len(table), count - 1)), table.index).add_prefix("x")
        response = jg.Response(f"y ~ {' + '.join(X)} + {terms}", table.join(X), family="binomial")
        model = jg.Model({"y": response})
        for method in methods:
            model.fit(method, standard_errors=False)
            alone, whole = (
                timed(partial(model.fit, method, standard_errors=flag))[0] for flag in (False, True)
            )
            rows[f"{name}, {method}"] = {
                "fit, s": alone,
                "standard errors, s": whole - alone,
                "ratio": whole / alone - 1,
            }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("200 coefficients")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS, help=", ".join(PARTS))
    parser.add_argument("--seeds", nargs=2, type=int, default=(1000, 1100), metavar=("FIRST", "END"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(machine())
    if "seeded" in arguments.parts:
        table = seeded(range(*arguments.seeds))
        print(f"\n{table.to_string(float_format='{:.3f}'.format)}")
        print(
            f"\nThe largest of each kind:\n\n{markdown(table.groupby('kind').max().iloc[:, 5:])}", flush=True
        )
    if "real" in arguments.parts:
        print(f"\n{markdown(real())}", flush=True)
    if "pedigrees" in arguments.parts:
        sizes = {f"{size:,} animals": animal_model(size) for size in (20_000, 200_000)}
        print(
            f"\n{markdown(pd.DataFrame.from_dict(sizes, orient='index').rename_axis('pedigree'))}", flush=True
        )
    if "coefficients" in arguments.parts:
        print(f"\n{markdown(coefficients())}", flush=True)


if __name__ == "__main__":
    main()
