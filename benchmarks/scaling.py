"""Time and memory as the rows and the levels of the largest factor grow together (20 rows a level)."""

import argparse

import pandas as pd

from benchmarks.cases import CASES
from benchmarks.packages import measure
from benchmarks.report import machine, markdown


def plot(results: pd.DataFrame, path: str) -> None:
    import matplotlib.pyplot as plt

    figure, (time, memory) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for colour, (method, own) in zip(["C0", "C1"], results.groupby("method", sort=False), strict=True):
        time.loglog(own["rows"], own["repeat"], "o-", color=colour, label=f"{method}, repeat call")
        time.loglog(own["rows"], own["first"], "o:", color=colour, label=f"{method}, first call")
        memory.loglog(own["rows"], own["GB"], "o-", color=colour, label=method)
    time.loglog(own["rows"], own["rows"] * 1e-6, "--", color="0.6", label="linear growth")
    time.set(xlabel="rows", ylabel="seconds", title="Whole fit")
    memory.set(xlabel="rows", ylabel="GB", title="Peak memory of the process")
    for axes in (time, memory):
        axes.legend(frameon=False, fontsize=8)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--plot", help="where to write the picture")
    arguments = parser.parse_args()
    cases = {int(name.split("-")[1]): name for name in CASES if name.startswith("crossed-")}
    results = pd.DataFrame(
        {"method": method, "rows": rows} | measure(method, name, arguments.device)
        for method in ("laplace", "fully_exponential")
        for rows, name in cases.items()
    )
    table = results.set_index(["method", "rows"])[["first", "repeat", "GB"]]
    tenth = table.rename(lambda rows: 10 * rows, level="rows").reindex(table.index)
    table = table.join((table / tenth)[["repeat", "GB"]].add_suffix(" over a tenth's"))
    print(f"{machine()}\n\n{markdown(table, 2)}")
    if arguments.plot:
        plot(results, arguments.plot)


if __name__ == "__main__":
    main()
