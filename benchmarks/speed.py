"""Whole fits against the peers: the first call, with compilation, beside the repeat call."""

import argparse

import pandas as pd

from benchmarks.cases import CASES
from benchmarks.packages import PEERS, measure
from benchmarks.report import machine, markdown

DEFAULT_CASES = ["verbagg", "insteval", "million", "nested", "star"]


def compare(case: str, device: str, timeout: float) -> pd.DataFrame:
    is_normal = CASES[case].family == "gaussian"
    methods = ["laplace"] if is_normal else ["laplace", "fully_exponential"] + ["ep"] * (case != "million")
    rows = {f"jaxglmm {method}": measure(method, case, device) for method in methods}
    rows |= {peer: measure(peer, case, timeout=timeout) for peer in (["lme4"] if is_normal else PEERS)}
    table = pd.DataFrame(rows).T.reindex(columns=["first", "repeat", "ratio", "loglik", "GB", "note"])
    table["ratio"] = table["repeat"] / table["repeat"].iloc[0]
    names = {
        "first": "first call, s",
        "repeat": "repeat, s",
        "ratio": "repeat / our laplace",
        "GB": "peak GB",
    }
    return table.rename(columns=names).dropna(axis=1, how="all").rename_axis(case)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=DEFAULT_CASES, help=", ".join(DEFAULT_CASES))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--timeout", type=float, default=100, help="seconds after which a peer is stopped")
    arguments = parser.parse_args()
    print(machine())
    for case in arguments.cases:
        print("\n" + markdown(compare(case, arguments.device, arguments.timeout)), flush=True)


if __name__ == "__main__":
    main()
