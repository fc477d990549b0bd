"""Automatic derivatives against the hand-coded ones of the paper's Appendix A: accuracy and time."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import mpmath
import numpy as np
import pandas as pd

import jaxglmm as jg
from benchmarks.report import machine, markdown, timed
from jaxglmm.families import Family, lookup
from tests import appendix_a

AUTOMATIC = {"probit": lookup("binomial", "probit"), "poisson": lookup("poisson")}
HAND_CODED = {
    "probit": AUTOMATIC["probit"].with_derivatives(*appendix_a.PROBIT),
    "poisson": AUTOMATIC["poisson"].with_derivatives(*appendix_a.POISSON),
}
WAYS = {"automatic": "automatic", "hand_coded": "hand-coded"}
TARGET = 1.1


def exact_derivatives(name: str, eta: float) -> list[Any]:
    """At y = 1, by mpmath's numerical differentiation of the log-likelihood."""

    def probit(x: Any) -> Any:
        return mpmath.log1p(-mpmath.ncdf(-x)) if x > 0 else mpmath.log(mpmath.ncdf(x))

    def poisson(x: Any) -> Any:
        return x - mpmath.exp(x)

    with mpmath.workdps(60):
        return list(mpmath.diffs({"probit": probit, "poisson": poisson}[name], mpmath.mpf(eta), 4))[1:]


def accuracy(name: str) -> pd.DataFrame:
    """Relative errors by derivative and eta, wherever float64 can hold the value; infinite for a NaN."""
    grid = np.linspace(-40, 40, 200)
    table = jg.compare_derivatives(HAND_CODED[name], y=[1], eta=grid)
    table["exact"] = np.array([exact_derivatives(name, eta) for eta in grid], dtype=float).T.ravel()
    table = table[table.exact.abs() > 1e-300].set_index(["derivative", "eta"])
    errors = table[list(WAYS)].sub(table.exact, axis=0).div(table.exact, axis=0).abs()
    return errors.fillna(np.inf).rename(columns=WAYS)


def simulate(name: str, rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=rows)})
    eta = 0.2 + 0.5 * data.x.to_numpy()
    for factor, levels, sd in (("subject", max(rows // 25, 10), 0.8), ("item", 25, 0.5)):
        data[factor] = rng.integers(levels, size=rows)
        eta = eta + rng.normal(0, sd, levels)[data[factor]]
    return data.assign(eta=eta, y=AUTOMATIC[name].sample(rng, eta))


def kernel_call(family: Family, data: pd.DataFrame) -> Callable[[], Any]:
    """The log-likelihood and four derivatives of every row."""
    kernel = jax.jit(jax.vmap(partial(family.derivatives, 4, values={})))
    y, eta = jax.device_put((data.y.to_numpy(float), data.eta.to_numpy()))
    return lambda: jax.block_until_ready(kernel(y, eta))


def fit_call(family: Family, data: pd.DataFrame) -> Callable[[], Any]:
    def call() -> None:
        fit = jg.fit("y ~ x + (1 | subject) + (1 | item)", data, family=family, progress=False)
        if not fit.converged:
            raise RuntimeError(fit.notes[0])

    return call


def interleaved(calls: list[Callable[[], Any]], repeats: int) -> np.ndarray:
    """Median seconds once compiled. The calls take turns to go first, so that drift falls on all alike."""
    for call in calls:
        call()
    seconds = np.empty((repeats, len(calls)))
    for repeat in range(repeats):
        for index in np.roll(np.arange(len(calls)), repeat):
            seconds[repeat, index] = timed(calls[index])[0]
    return np.median(seconds, axis=0)


def timings(rows: int, repeats: int) -> pd.DataFrame:
    records = {}
    for name in AUTOMATIC:
        data = simulate(name, rows)
        for task, make, count in (("kernel", kernel_call, 10 * repeats), ("whole fit", fit_call, repeats)):
            with jax.enable_x64(True):
                calls = [make(families[name], data) for families in (AUTOMATIC, HAND_CODED)]
                automatic, by_hand = 1e3 * interleaved(calls, count)
            records[name, task] = automatic, by_hand, automatic / by_hand
    table = pd.DataFrame(records, ["automatic, ms", "hand-coded, ms", "ratio"]).T
    return table.rename_axis(["family", "task"])


def plot(errors: dict[str, pd.DataFrame], times: pd.DataFrame, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 3.8), layout="constrained")
    *panels, bars = figure.subplots(1, 3)
    for axes, (name, table) in zip(panels, errors.items(), strict=True):
        worst = table.groupby("eta").max()
        for way, width in zip(worst, (2.5, 1.2), strict=True):
            axes.semilogy(worst[way].clip(lower=1e-17), label=way, linewidth=width)
        if len(broken := worst.index[np.isinf(worst).any(axis=1)]):
            ways = " and ".join(worst.columns[np.isinf(worst).any()])
            axes.plot(broken, np.ones(len(broken)), "|", color="C3", label=f"{ways}: not finite")
        axes.set(title=f"{name.capitalize()}, y = 1", xlabel="eta", ylim=(3e-18, 10))
        axes.set_ylabel("largest relative error of d1 to d4")
        axes.legend(loc="upper right")
    labels = [f"{name}\n{task}" for name, task in times.index]
    bars.bar_label(bars.bar(labels, times.ratio, color="0.7"), fmt="%.2f", label_type="center")
    bars.axhline(TARGET, color="black", linestyle="--", label=f"target for a whole fit, {TARGET}")
    bars.set(title="Time", ylabel="automatic / hand-coded", ylim=(0, 1.25 * max(TARGET, times.ratio.max())))
    bars.legend(loc="upper right")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000)
    parser.add_argument("--repeats", type=int, default=15, help="of each fit")
    parser.add_argument("--plot", help="where to write the picture")
    arguments = parser.parse_args()

    errors = {name: accuracy(name) for name in AUTOMATIC}
    stacked = pd.concat(errors, names=["family"])
    keys = ["family", "derivative"]
    worst = stacked.replace(np.inf, np.nan).groupby(keys, sort=False).max().map("{:.0e}".format)
    broken = np.isinf(stacked).groupby(keys, sort=False).mean().map("{:.0%}".format)
    print("Largest relative error against mpmath for eta in [-40, 40], and the share of points not finite\n")
    print(markdown(worst.join(broken.add_suffix(", not finite"))))

    times = timings(arguments.rows, arguments.repeats)
    print(f"\nMedian time on {arguments.rows:,} crossed rows; the target for a whole fit is {TARGET}\n")
    print(markdown(times), machine(), sep="\n\n")
    if arguments.plot:
        plot(errors, times, arguments.plot)


if __name__ == "__main__":
    main()
